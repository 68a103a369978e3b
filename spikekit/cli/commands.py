"""The commands. Each imports what it needs when it runs, so that `--help` is instant."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option, Typer

import spikekit
from spikekit.cli import config, flags
from spikekit.cli.console import complain, say, showing_progress
from spikekit.cli.live import live
from spikekit.core import files
from spikekit.core.errors import SpikekitError

if TYPE_CHECKING:
    from spikekit.core.result import Sorting

SOME_GROUPS_FAILED = 3

app = Typer(add_completion=False, help=spikekit.__doc__, context_settings={"help_option_names": ["--help", "-h"]})


def _print_version(asked: bool) -> None:
    if asked:
        say(f"spikekit {spikekit.__version__}")
        raise Exit


@app.callback()
def _before_any(
    version: Annotated[bool, Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    pass


@app.command()
def demo(
    out: flags.MaybeOut = None,
    seconds: flags.Seconds = None,
    no_report: flags.NoReport = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Make a tetrode recording, sort it and score it."""
    names = (Path("spikekit-demo" + f"-{n}" * (n > 1)) for n in count(1))
    out = out or next(name for name in names if overwrite or not name.exists())
    _check_free(out, overwrite)
    with showing_progress() as progress:
        made = spikekit.synth.generate(
            "demo", out / "recording", seconds=seconds, overwrite=overwrite, progress=progress
        )
    sorting = _sort(made, out=out / "result", report=not no_report, overwrite=overwrite)
    say("", "Against the known spikes:", spikekit.score(sorting, made), "", f"The recording is in {made}")
    _say_where(out / "result", report=not no_report)


@app.command()
def info(
    context: Context,
    paths: flags.Paths,
    settings: config.Config = None,
    groups: flags.Groups = None,
    probe: flags.Probe = None,
    channels: flags.Channels = None,
    rate_hz: flags.Rate = None,
    n_channels: flags.NChannels = None,
    dtype: flags.Dtype = None,
    gain_uv: flags.Gain = None,
    format: flags.Format = None,
    stream: flags.Stream = None,
    variable: flags.Variable = None,
    snippets: flags.Snippets = False,
) -> None:
    """Say what is in a recording, and how it would be grouped."""
    from spikekit.cli.summaries import describe_source

    say(*describe_source(spikekit.read(paths, **_given(context, "groups", "channels")), groups, channels))


@app.command()
def sort(
    context: Context,
    paths: flags.Paths,
    out: flags.Out,
    each: flags.Each = False,
    settings: config.Config = None,
    method: flags.Method = None,
    no_report: flags.NoReport = False,
    overwrite: flags.Overwrite = False,
    groups: flags.Groups = None,
    probe: flags.Probe = None,
    channels: flags.Channels = None,
    start_s: flags.Start = None,
    stop_s: flags.Stop = None,
    artefacts: flags.Artefacts = None,
    reference: flags.Reference = False,
    like: flags.Like = None,
    using: flags.Using = None,
    rate_hz: flags.Rate = None,
    n_channels: flags.NChannels = None,
    dtype: flags.Dtype = None,
    gain_uv: flags.Gain = None,
    format: flags.Format = None,
    stream: flags.Stream = None,
    variable: flags.Variable = None,
    snippets: flags.Snippets = False,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    polarity: flags.Polarity = None,
    threshold_sd: flags.ThresholdSd = None,
    wavelet: flags.Wavelet = None,
    threshold_ratio: flags.ThresholdRatio = None,
    window_samples: flags.WindowSamples = None,
    shapes: flags.Shapes = None,
    lowpass: flags.Lowpass = None,
    chunk_s: flags.ChunkS = None,
    seed: flags.Seed = None,
) -> None:
    """Sort a recording into units. The same command resumes a run that was stopped."""
    options = _given(context, "no_report", "each")
    options.update(report=not no_report, criteria=config.criteria(context))
    if each:
        from spikekit.cli.study import sort_study

        raise Exit(sort_study(paths, **options))
    sorting = _sort(paths, **options)
    _say_where(out, report=not no_report)
    if failed := [group.name for group in sorting.groups if group.error]:
        complain(
            f"Error: {len(failed)} of {len(sorting.groups)} groups failed ({', '.join(failed)}), and the others are "
            "saved: mend the cause, then run again with --overwrite."
        )
        raise Exit(SOME_GROUPS_FAILED)


app.command()(live)


@app.command()
def synth(
    recipe: Annotated[str, Argument(metavar="RECIPE", help="A name such as cbrd, eci or retina, or a TOML file.")],
    out: flags.Out,
    seconds: flags.Seconds = None,
    seed: flags.Seed = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Make a recording with known spikes."""
    with showing_progress() as progress:
        made = spikekit.synth.generate(recipe, out, seconds=seconds, seed=seed, overwrite=overwrite, progress=progress)
    say(f"The recording and its truth are in {made}")


@app.command()
def score(
    context: Context,
    result: Annotated[Path, Argument(metavar="RESULT", help="A result folder, a Phy folder, or a table.")],
    truth: Annotated[Path, Argument(metavar="TRUTH", help="A synthetic recording, a table, or a lab's own cut.")],
    as_json: flags.Json = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the metrics in a .png, .pdf or .svg.")] = None,
    overwrite: flags.Overwrite = False,
    rate_hz: flags.Rate = None,
    time_unit: Annotated[str | None, Option(metavar="s|ms|us|samples", help="The unit of a table's times.")] = None,
    window_ms: Annotated[float, Option(metavar="MS", help="How far apart two spikes may be to count as one.")] = 0.4,
) -> None:
    """Compare a sorting with known spikes, or with a lab's own cut."""
    if plot:
        files.check_replaceable(plot, files.is_plot, overwrite)
    scored = spikekit.score(result, truth, **_given(context, "result", "truth", "as_json", "plot", "overwrite"))
    if plot:
        _save_plot(plot, scored.plot)
    say(_json(scored) if as_json else scored)


@app.command()
def validate(
    context: Context,
    paths: flags.Paths,
    out: Annotated[Path | None, Option("--out", "-o", metavar="DIR", help="Save the metrics and a plot.")] = None,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    seconds: Annotated[float | None, Option(metavar="S", help="The most of the recording to use.")] = None,
    settings: config.Config = None,
    method: flags.Method = None,
    groups: flags.Groups = None,
    probe: flags.Probe = None,
    channels: flags.Channels = None,
    start_s: flags.Start = None,
    stop_s: flags.Stop = None,
    artefacts: flags.Artefacts = None,
    reference: flags.Reference = False,
    rate_hz: flags.Rate = None,
    n_channels: flags.NChannels = None,
    dtype: flags.Dtype = None,
    gain_uv: flags.Gain = None,
    format: flags.Format = None,
    stream: flags.Stream = None,
    variable: flags.Variable = None,
    snippets: flags.Snippets = False,
    jobs: flags.Jobs = None,
    polarity: flags.Polarity = None,
    threshold_sd: flags.ThresholdSd = None,
    seed: flags.Seed = None,
) -> None:
    """Say which added spikes come back, and which of the own units come again."""
    saved = [out / "validation.json", out / "validation.png"] if out else []
    for path, is_ours in zip(saved, (files.signed('"own_snr"'), files.is_plot), strict=False):
        files.check_replaceable(path, is_ours, overwrite)
    with showing_progress() as progress:
        validation = spikekit.validate(paths, progress=progress, **_given(context, "out", "as_json", "overwrite"))
    say(_json(validation) if as_json else validation)
    if saved:
        with files.staged_output(saved[0]) as path:
            path.write_text(_json(validation) + "\n", encoding="utf-8")
        _save_plot(saved[1], *[validation.plot] * bool(validation.units), validation.plot_own_units)
        complain(f"The metrics and their plot are in {out}")


@app.command()
def report(result: flags.Result) -> None:
    """Write report.html into a result folder."""
    sorting = spikekit.load(result)
    say(f"The report is {spikekit.report.write_report(sorting, result if result.is_dir() else result.parent)}")


@app.command()
def methods(result: Annotated[Path, Argument(metavar="RESULT", help="A result, or the folder of a study.")]) -> None:
    """Print a paragraph for a paper: the settings that were used, the counts and the criteria."""
    from spikekit.study.methods import methods

    say(methods(result))


@app.command()
def view(
    result: flags.Result,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the link.")] = False,
    port: Annotated[int, Option(metavar="N", help="For a tunnel. Default: a free one.", show_default=False)] = 0,
    edits: Annotated[Path | None, Option(metavar="FILE", help="Keeps the edits. Default: RESULT-edits.json.")] = None,
) -> None:
    """Look at a result and curate it in a browser."""
    import webbrowser
    from threading import Thread

    from spikekit.view import serve

    def ready(link: str, kept: Path) -> None:
        say(f"The page is at {link}", f"Edits are kept in {kept} as you make them. Ctrl-C stops the server.")
        if not no_browser:
            Thread(target=webbrowser.open, args=[link], daemon=True).start()  # some browsers do not return

    with suppress(KeyboardInterrupt):
        serve(result, edits=edits, port=port, ready=ready)


@app.command()
def curate(
    context: Context,
    result: flags.Result,
    out: flags.Out,
    from_phy: Annotated[Path | None, Option(metavar="DIR", help="Take the edits saved in an export to Phy.")] = None,
    edits: Annotated[Path | None, Option(metavar="FILE", help="Take the edits made in spikekit view.")] = None,
    merge: Annotated[list[str] | None, Option(metavar="1,3", help="Join units; the lowest id stays.")] = None,
    split: Annotated[list[str] | None, Option(metavar="5", help="Cut each of these units in two.")] = None,
    label: Annotated[list[str] | None, Option(metavar="2=noise", help="Label units single, multi or noise.")] = None,
    drop: Annotated[list[str] | None, Option(metavar="4", help="Remove units, by id or by label.")] = None,
    settings: config.Config = None,
    no_report: flags.NoReport = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Make a new result with these edits, in the order of this list. The flags may be repeated."""
    from spikekit.cli.editing import curated
    from spikekit.cli.summaries import describe_sorting
    from spikekit.core.overwriting import is_same_result

    original = spikekit.load(result)
    if is_same_result(result, out):
        raise SpikekitError(f"{out} is the result itself, which curation never changes: give a new folder with -o.")
    sorting, criteria = original, config.criteria(context)
    if criteria is None or any((from_phy, edits, merge, split, label, drop)):
        sorting = curated(original, from_phy, edits, merge or [], split or [], label or [], drop or [])
    if criteria is not None:
        sorting = replace(sorting, options={**sorting.options, "criteria": criteria})
    sorting.save(out, overwrite=overwrite)
    say(*describe_sorting(sorting), *sorting.edits[len(original.edits) :])
    if not no_report:
        spikekit.report.write_report(sorting, out)
    _say_where(out, report=not no_report)


@app.command()
def export(
    context: Context,
    result: flags.Result,
    out: flags.Out,
    to: Annotated[
        str | None,
        Option(metavar="FORMAT", help="phy, nwb, nix, csv, klusters, cut (Axona), mclust or mat."),
    ] = None,
    overwrite: flags.Overwrite = False,
    subject: Annotated[str | None, Option(metavar="NAME", help="For NWB: the animal.")] = None,
    species: Annotated[str | None, Option(metavar="NAME", help="Its Latin name, such as 'Mus musculus'.")] = None,
    sex: Annotated[str | None, Option(metavar="M|F|O|U", help="Its sex.")] = None,
    age: Annotated[str | None, Option(metavar="P90D", help="Its age, also as '90 days' or '12 weeks'.")] = None,
    brain_region: Annotated[list[str] | None, Option(metavar="[GROUP=]NAME", help="For NWB; may be repeated.")] = None,
) -> None:
    """Hand a result to another tool."""
    from spikekit.cli.editing import by_group

    sorting, options = spikekit.load(result), _given(context, "result", "out", "brain_region")
    if animal := {name: options.pop(name) for name in ("species", "sex", "age") if name in options}:
        options["subject"] = animal | {"subject_id": subject}
    if brain_region:
        options["brain_region"] = by_group(brain_region, [group.name for group in sorting.groups])
    say(f"The export is {spikekit.export.write(sorting, out, **options)}")


@app.command()
def figures(out: flags.Out, overwrite: flags.Overwrite = False) -> None:
    """Redraw the main figures of the cortex, ECI and retina models."""
    _check_free(out, overwrite)
    with showing_progress() as progress:
        spikekit.synth.figures.draw_all(out, progress)
    say(f"The figures are in {out}")


def _given(context: Context, *others: str) -> dict[str, Any]:
    """The flags that were given, as the library's keywords, but for the paths and these others."""
    return {key: value for key, value in context.params.items() if value is not None and key not in ("paths", *others)}


def _sort(source: Any, **options: Any) -> "Sorting":
    from spikekit.cli.summaries import describe_sorting

    with showing_progress() as progress:
        sorting = spikekit.sort(source, progress=progress, **options)
    say(*describe_sorting(sorting))
    return sorting


def _say_where(out: Path, *, report: bool) -> None:
    say(f"The result is in {out}", *[f"Open {out / 'report.html'} in a browser to see it."] * report)


def _json(figures: Any) -> str:
    return json.dumps(figures.to_dict(), indent=1, allow_nan=False)


def _check_free(path: Path | None, overwrite: bool) -> None:
    if path and not overwrite and (files.contents(path) if path.is_dir() else path.exists()):
        raise SpikekitError(f"{path} already exists: choose another name, or add --overwrite.")


def _save_plot(path: Path, *panels: Callable[[Any], Any]) -> None:
    from matplotlib.figure import Figure

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise SpikekitError(f"{path} is no name for a plot: end it in .png, .pdf or .svg.")
    figure = Figure(figsize=(7 * len(panels), 4.5), dpi=130, layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax)
    with files.staged_output(path) as stage:
        figure.savefig(stage)
