"""Draw the README's picture from the scene of `scpf demo`.

python -m experiments.demo_picture
"""

from pathlib import Path

import scpf_torch as scpf
from scpf_torch.cli.problem import Request
from scpf_torch.cli.simulate import DEMO_METHOD, DEMO_SCANS, DEMO_SETTINGS
from scpf_torch.report.figures import overview, sections
from scpf_torch.report.view import View


def main() -> None:
    problem = Request.parse("drift", assignments=DEMO_SETTINGS).load()
    truth, blanks = problem.kind.example(problem.settings, DEMO_SCANS)
    recording = scpf.simulate(truth, blanks).recording
    model = problem.kind.build(truth.settings, recording)
    view = View.of(scpf.infer(model, recording, method=DEMO_METHOD), recording, model)
    named = {section.name: section for section in sections(view)}
    picture = overview([named["detections"], named["parent"]._replace(title="Drift")])
    (Path(__file__).parents[1] / "docs/images/demo.png").write_bytes(picture.png())


if __name__ == "__main__":
    main()
