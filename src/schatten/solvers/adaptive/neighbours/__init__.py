"""What the order of the rows and columns adds to a finished fit, where there are gaps to fill."""

from schatten.engine.blocks import Blocks
from schatten.solvers.adaptive.neighbours import residuals, thin_rows
from schatten.solvers.common import Settings, Solution
from schatten.solvers.survey import Survey


def refine(blocks: Blocks, seen: Survey, solution: Solution, settings: Settings) -> Solution:
    solution = residuals.refine(blocks, seen, solution, settings)
    if seen.share == 1 or blocks.density < 1:
        return solution
    return thin_rows.refine(blocks, seen, solution, settings.robust)
