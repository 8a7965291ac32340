// Browsers refuse to start a worker from a file: address, and the search runs in one. So when the
// site is opened from disk, a hidden frame runs that script. The theme fetches a shim of its own
// from the network unless one has this file's name.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = Object.assign(document.createElement("iframe"), { hidden: true });
      const inner = document.body.appendChild(frame).contentWindow;
      const send = (target, data) => target.dispatchEvent(new MessageEvent("message", { data }));
      const script = Object.assign(inner.document.createElement("script"), { src: url });
      const loaded = new Promise((resolve) => (script.onload = resolve));
      inner.postMessage = (data) => send(this, data);
      this.postMessage = (data) => loaded.then(() => send(inner, data));
      inner.document.head.appendChild(script);
    }
  };
}
