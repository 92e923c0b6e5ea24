"""Treaties in turn on one year's events, by their definitions."""

import numpy as np

import jaxrisk as rk


def settled(events, lines, placements):
    """The net by line, each treaty's payment, its premiums, and the largest net claim."""
    events, paid, premiums = np.array(events, float).reshape(-1, len(lines)), [], []
    for treaties in placements:
        left = events.copy()
        for treaty in treaties:
            a, m, share = float(treaty.attachment), float(treaty.limit), float(treaty.share)
            layer = lambda x, a=a, m=m, f=float(treaty.franchise): np.clip(x - a, 0, m) * (x > f)
            names = [x if isinstance(x, tuple) else (x,) for x in treaty.lines or [()]]
            paths = [x if isinstance(x, tuple) else (x,) for x in lines]
            covered = events * [any(x[: len(name)] == name for name in names) for x in paths]
            sizes = covered.sum(axis=1) if treaty.basis == "claim" else covered.sum()[None]
            parts = covered * (layer(sizes) / np.maximum(sizes, 1e-300))[:, None]
            rates = treaty.reinstatements
            most = min(
                float(treaty.aggregate_limit), np.inf if rates is None else (len(rates) + 1) * m
            )
            due = np.clip(parts.sum() - float(treaty.aggregate_deductible), 0, most)
            left -= share * parts * due / max(parts.sum(), 1e-300)
            rates = [] if rates is None else np.asarray(rates)
            restored = [np.clip(min(due, most - m) - k * m, 0, m) / m for k in range(len(rates))]
            paid.append(share * due)
            premiums.append(float(treaty.premium) * (1 + np.dot(rates, restored)))
        events = left
    return events.sum(axis=0), paid, premiums, events.sum(axis=1).max(initial=0)


def random_treaty(random, lines, share):
    terms = {"share": share, "premium": random.uniform(1, 3)}
    terms["lines"] = [lines[i] for i in random.choice(len(lines), random.integers(1, 3), False)]
    terms["lines"] = None if random.random() < 0.4 else terms["lines"]
    terms["aggregate_deductible"] = random.choice([0, 0, 2])
    match random.integers(4):
        case 0:
            return rk.Treaty(0, np.inf, **terms)
        case 1:
            return rk.Treaty(6, 10, basis="period", franchise=random.choice([0, 8]), **terms)
        case 2:
            return rk.Treaty(1, 4, franchise=2, aggregate_limit=6, **terms)
    return rk.Treaty(
        random.uniform(0, 3), 3, reinstatements=[0.5, 1][: random.integers(3)], **terms
    )


def random_programme(random, model, count=3):
    shares = [[0.4, 0.5][: random.integers(1, 3)] for _ in range(count)]
    placements = [[random_treaty(random, model.lines, x) for x in own] for own in shares]
    cover = rk.Reinsured(model, placements[0])
    for treaties in placements[1:]:
        cover = cover.then(treaties)
    return cover, placements


def random_years(random, lines, length=12):
    """A table, and the events of each of its years."""
    years = random.integers(0, length - 1, 3 * length)
    amounts = random.lognormal(0.5, 0.8, (len(years), len(lines)))
    table = rk.YearTable(years, dict(zip(lines, amounts.T, strict=True)), length)
    return table, [amounts[years == year] for year in range(length)]
