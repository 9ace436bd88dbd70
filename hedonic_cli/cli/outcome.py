"""The plain lines with which a command ends: what was done, how good it is, what needs attention, and what to open."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hedonic_cli.cli.wording import flags_line, left_out_line
from hedonic_cli.errors import listing

if TYPE_CHECKING:
    from hedonic_cli.runs.result import Result

Summary = dict[str, Any]
MOST_MARKETS = 6
MAIN_FILES = {
    "appraise": "report.html",
    "check": "doubtful_sales.xlsx",
    "value": "values.parquet",
    "index": "index.parquet",
    "simulate": "config.yaml",
    "publish": "schedule.xlsx",
}


def outcome(result: Result, where: Path | None) -> list[str]:
    """The lines, in order."""
    summary = result.summary
    markets = summary.get("markets", {})
    lines = []
    if markets:
        lines.append(f"Ran {len(markets):,} markets on {summary['rows_used']:,} of {summary['rows_read']:,} rows.")
        for name, own in list(markets.items())[:MOST_MARKETS]:
            lines.append(f"{name}: {' '.join([*_done(result.command, own), *_index_level(own)])}")
    else:
        lines += _done(result.command, summary)
        lines += _standings(result)
    lines += _attention(summary)
    if not markets:
        lines += _found(result)
    if where and result.unchanged:
        lines.append(f"Nothing is new; {where} is as it was.")
    elif where:
        lines.append(f"Wrote {where}. {_next_step(result, where)}")
    return lines


def _done(command: str, summary: Summary) -> Iterator[str]:
    used = f"{summary.get('rows_used', 0):,} sales"
    match command:
        case "init":
            yield from _drafted(summary)
        case "check":
            span = f", from {summary['first_sale']} to {summary['last_sale']}" if "first_sale" in summary else ""
            yield f"Read {summary['rows_read']:,} rows, and found {used} to use{span}."
        case "appraise":
            date = f" as of {summary['valuation_date']}" if summary["valuation_date"] else ""
            yield f"Valued {summary['valued']:,} of {summary['properties']:,} properties{date}, from {used}."
            yield from _level(summary)
            yield from _tested(summary)
            yield from _schedule(summary)
            yield from _land(summary)
        case "publish":
            yield f"Copied {summary['factors']:,} factors, and no sale."
        case "value":
            yield f"Valued {summary['valued']:,} of {summary['properties']:,} properties."
        case "explain":
            yield "Made one page." if summary["pages"] == 1 else f"Made {summary['pages']:,} pages."
        case "ratio-study":
            yield f"Studied {summary['sales']:,} sales, after trimming {summary['trimmed']:,}."
        case "evaluate":
            yield f"Scored each model on {summary['folds']} folds of {used}. The best was {summary['best_model']}."
        case "index":
            yield f"Indexed {used} over {summary['periods']:,} {summary['frequency']}s, as of {summary['as_of']}."
        case "eigenfilter":
            yield f"Found {summary['vectors']:,} map patterns among {used}."
        case "simulate":
            yield f"Made up {summary['sales']:,} sales, by the design {summary['design']}."
        case "verify":
            agree = f"Verified: {listing(summary['tables'], 20) or 'its digests'} agree."
            yield agree if summary["verified"] else "The run does not verify."
            if "note" in summary:
                yield summary["note"]
        case "report":
            yield f"Wrote {summary['report']}."
        case "fit-star" if "response" in summary:
            settled = "" if summary["converged"] else " It did not converge."
            model = f"a {summary['family']} model of {summary['response']}"
            yield f"Fitted {model} to {summary['rows_used']:,} rows.{settled}"
        case _:
            settled = "" if summary.get("converged", True) else " It did not converge."
            yield f"Fitted the {summary['model']} model to {used}.{settled} `hedonic evaluate` measures its accuracy."


def _found(result: Result) -> Iterator[str]:
    if result.command == "index":
        yield from _index_level(result.summary)
        yield from _yearly_change(result)
    elif result.command in ("select", "fit-svc", "fit-star"):
        from hedonic_cli.report.findings import findings

        yield from findings(result.tables, result.summary, result.config)


def _index_level(summary: Summary) -> Iterator[str]:
    if latest := summary.get("headline"):
        yield (
            f"The last {summary['frequency']} with enough sales is from {latest['period']}: "
            f"{latest['index']:.1f} ({latest['lower']:.1f} to {latest['upper']:.1f}), {latest['status']}, "
            f"by `{latest['method']}` for the whole market."
        )


def _yearly_change(result: Result) -> Iterator[str]:
    latest = result.summary.get("headline")
    if not latest or "changes" not in result.tables:
        return
    changes = result["changes"].query("horizon == 'year' and stratum == 'all'").dropna(subset="change")
    is_latest = changes["period"].dt.strftime("%Y-%m-%d") == latest["period"]
    for row in changes[is_latest & (changes["method"] == latest["method"])].itertuples():
        yield f"That is {row.change:+.1%} on a year before ({row.lower:+.1%} to {row.upper:+.1%})."


def _drafted(summary: Summary) -> Iterator[str]:
    guessed = [f"{key}: {' + '.join(to) if isinstance(to, list) else to}" for key, to in summary["guessed"].items()]
    yield f"Read {summary['rows_read']:,} rows, and took {', '.join(guessed)}."
    yield f"Features ({len(summary['features'])}): {listing(summary['features'], 12) or 'none'}."
    if summary["regions"]:
        yield f"Regions: {listing(summary['regions'])}."
    if summary["left_out"]:
        yield f"Not used ({len(summary['left_out'])}): {listing(summary['left_out'], 8)}. The config says why."


def _level(summary: Summary) -> Iterator[str]:
    from hedonic_cli.pipeline.level import level_in_words

    if "market_level" in summary:
        yield level_in_words(summary["market_level"])


def _tested(summary: Summary) -> Iterator[str]:
    holdout = summary["holdout"]
    which = (
        f"the {holdout['sales']:,} latest sales"
        if summary["test"] == "forward"
        else f"{holdout['sales']:,} random sales"
    )
    yield (
        f"Tested on {which}, unseen: half of the values were within {holdout['mdape']:.1f}% of the price, "
        f"and {holdout['coverage']:.0%} of the prices were inside their ranges."
    )
    if summary["vertical_equity"]["applied"]:
        from hedonic_cli.report.correction import correction_in_words

        yield correction_in_words(summary)


def _schedule(summary: Summary) -> Iterator[str]:
    if "location_factors" in summary:
        from hedonic_cli.report.schedule import schedule_in_words

        yield from schedule_in_words(summary)


def _land(summary: Summary) -> Iterator[str]:
    land = summary.get("land")
    if not land:
        return
    basis = "land.share, and its level is untested"
    if land["basis"] != "share":
        test = land["holdout"]
        basis = (
            f"{land['sales']:,} vacant sales; unseen, half were within {test['mdape']:.0f}% of the price, and "
            f"{test['coverage']:.0%} inside their ranges"
        )
    yield f"Land was valued from {basis}."
    yield f"{land['lots']:,} of the values are of vacant lots. The land of {land['capped']:,} homes was capped."


def _standings(result: Result) -> Iterator[str]:
    if result.command not in ("appraise", "ratio-study"):
        return
    from hedonic_cli.scoring.standing import WITHIN, counted, in_words, uncounted_in_words

    overall = result["ratios"].query("by == 'all'")
    others = overall[(overall["standing"] != WITHIN) & counted(overall)]
    if others.empty:
        yield "For the sales as a whole, every measure of the ratio study is within the standard."
    for word, rows in others.groupby("standing", sort=False):
        yield f"{in_words(word).capitalize()}: {', '.join(rows['statistic'])}."
    for _, row in overall[~counted(overall)].dropna(subset="estimate").iterrows():
        yield uncounted_in_words(row)
    off_level = result.summary.get("ratio_study", result.summary)["groups_off_level"]
    if off_level:
        yield f"Groups valued too far above or below the rest: {listing(off_level)}."


def _attention(summary: Summary) -> Iterator[str]:
    by_reason = Counter[str]()
    flags = Counter[str]()
    for own in (summary, *summary.get("markets", {}).values()):
        by_reason.update(own.get("rejected_by_reason", {}))
        flags.update(own.get("flags", {}))
    if by_reason:
        yield left_out_line(summary["rows_read"], by_reason)
    if flagged := flags_line(flags):
        yield flagged
    if summary.get("findings"):
        yield f"Kept, though odd: {listing(f'{kind} ({count:,})' for kind, count in summary['findings'].items())}."
    if "overridden" in summary:
        yield f"{summary['overridden']:,} values are appraisers' own."
    if "new_parcels" in summary:
        yield f"{summary['new_parcels']:,} parcels are new, and {summary['removed_parcels']:,} have left the roll."
    if "in_workbook" in summary:
        yield f"review.xlsx lists {summary['in_workbook']:,} properties to look at, those with the most at stake first."


def _next_step(result: Result, where: Path) -> str:
    if result.command == "init":
        return f"Read it, then run `hedonic appraise {where}`."
    main = result.summary.get("first_page") or MAIN_FILES.get(result.command)
    return f"Open {where / main}" if main else f"`hedonic report {where}` draws it."
