"""Draw the README's picture from the scene of `scpf demo`.

python -m experiments.demo_picture
"""

from functools import partial
from pathlib import Path

import scpf_torch as scpf
from scpf_torch.cli.problem import Request
from scpf_torch.cli.simulate import DEMO_SCANS, DEMO_SETTINGS
from scpf_torch.report.figures import overview, sections
from scpf_torch.report.scene import draw_detections, panes
from scpf_torch.report.view import View


def main() -> None:
    problem = Request.parse("drift", assignments=DEMO_SETTINGS).load()
    truth, blanks = problem.kind.example(problem.settings, DEMO_SCANS)
    recording = scpf.simulate(truth, blanks).recording
    model = problem.kind.build(truth.settings, recording)
    view = View.of(scpf.infer(model, recording), recording, model)
    parent, detections, *_ = sections(view)
    close_up = partial(draw_detections, view=view, found=panes(view)[-1:])
    picture = overview(
        [detections._replace(height=4.2, draw=close_up), parent._replace(title="Drift")]
    )
    (Path(__file__).parents[1] / "docs/images/demo.png").write_bytes(picture.png())


if __name__ == "__main__":
    main()
