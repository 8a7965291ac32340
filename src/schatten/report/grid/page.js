const frames = JSON.parse(document.getElementById("frames").textContent);
const [slider, caption, marker, timeline] = ["step", "caption", "marker", "timeline"].map(
  (id) => document.getElementById(id),
);

function show(position) {
  slider.value = position;
  const frame = frames[slider.value];
  document.querySelectorAll(".scene img").forEach((image, k) => (image.src = frame.pictures[k]));
  caption.textContent = frame.text;
  marker.style.left = `${100 * frame.at}%`;
}

slider.addEventListener("input", () => show(slider.value));
document.getElementById("back").addEventListener("click", () => show(+slider.value - 1));
document.getElementById("next").addEventListener("click", () => show(+slider.value + 1));
timeline.addEventListener("click", (click) => {
  const box = timeline.getBoundingClientRect();
  const apart = frames.map((frame) => Math.abs(box.left + frame.at * box.width - click.clientX));
  show(apart.indexOf(Math.min(...apart)));
});
document.getElementById("stepper").hidden = false;
document.body.dataset.ready = "";
