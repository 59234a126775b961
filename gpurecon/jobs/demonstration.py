"""A simulated scan, reconstructed and drawn."""

import time
from pathlib import Path

from gpurecon import io
from gpurecon.jobs.files import Name
from gpurecon.jobs.report import Say, describe_scores, scores_of, silently
from gpurecon.methods import FBP
from gpurecon.reconstruct import reconstruct
from gpurecon.result import Result
from gpurecon.simulate import mouse_thorax


def _free_name() -> Path:
    names = (Path(f"gpurecon-demo{f'-{count}' if count > 1 else ''}.png") for count in range(1, 10**6))
    return next(name for name in names if not name.exists())


def demo(
    picture: Name | None = None, *, overwrite: bool = False, backend: str = "auto", say: Say = silently
) -> Result:
    """Simulate a low-dose scan, reconstruct it, and draw it beside the truth and FBP in a .png file.

    Returns the default method's result.
    """
    from gpurecon.plot.images import compare
    from gpurecon.plot.preview import write_figure

    picture = io.check_output(picture or _free_name(), overwrite, (".png",))
    say("Simulating a mouse's chest: 8 energy bins, 80 views, 5000 photons per ray.")
    made = mouse_thorax(views=80)
    say("Reconstructing. The first run also compiles the kernels.")
    began = time.perf_counter()
    result = reconstruct(made.scan, grid=made.grid, backend=backend)
    say(f"l0TDL took {time.perf_counter() - began:.1f} s on {result.backend}. RMSE is in 1/mm.")
    plain = reconstruct(made.scan, FBP("hann"), grid=made.grid, backend=backend)
    describe_scores(
        {"FBP": scores_of(plain.image, made.truth), "l0TDL": scores_of(result.image, made.truth)}, say
    )
    write_figure(compare({"Truth": made.truth, "FBP": plain, "ℓ0TDL": result}), picture, overwrite)
    say(f"wrote {picture}")
    return result
