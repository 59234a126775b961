"""A simulated scan, reconstructed and drawn."""

import time
from pathlib import Path
from typing import Any

from gpurecon import io
from gpurecon.jobs.files import Name
from gpurecon.jobs.report import Say, describe_scores, scores_of, silently
from gpurecon.methods import FBP
from gpurecon.reconstruct import reconstruct
from gpurecon.result import Result
from gpurecon.simulate import mouse_cone, mouse_thorax


def _free_name() -> Path:
    names = (Path(f"gpurecon-demo{f'-{count}' if count > 1 else ''}.png") for count in range(1, 10**6))
    return next(name for name in names if not name.exists())


def demo(
    picture: Name | None = None,
    *,
    cone: bool = False,
    overwrite: bool = False,
    backend: str = "auto",
    say: Say = silently,
) -> Result:
    """Simulate a low-dose scan, reconstruct it, and draw it beside the truth and FBP in a .png file.

    cone: a cone-beam scan of a volume, in place of a slice. Returns the default method's result.
    """
    from gpurecon.plot.images import compare
    from gpurecon.plot.preview import write_figure
    from gpurecon.plot.volumes import cuts

    picture = io.check_output(picture or _free_name(), overwrite, (".png",))
    if cone:
        say("Simulating a cone-beam scan of a mouse: 6 energy bins, 60 views, 4000 photons per ray.")
    else:
        say("Simulating a mouse's chest: 8 energy bins, 80 views, 5000 photons per ray.")
    made = mouse_cone() if cone else mouse_thorax(views=80)
    say("Reconstructing.")
    began = time.perf_counter()
    result = reconstruct(made.scan, grid=made.grid, backend=backend)
    say(f"l0TDL took {time.perf_counter() - began:.1f} s on {result.backend}. RMSE is in 1/mm.")
    plain = reconstruct(made.scan, FBP("hann"), grid=made.grid, backend=backend)
    describe_scores(
        {"FBP": scores_of(plain.image, made.truth), "l0TDL": scores_of(result.image, made.truth)}, say
    )
    draw: Any = cuts if cone else compare
    write_figure(draw({"Truth": made.truth, "FBP": plain, "ℓ0TDL": result}), picture, overwrite)
    say(f"wrote {picture}")
    return result
