"""The results of the five papers, beside our classic and our Bayesian estimators."""


def table(title, header, rows):
    """Print a Markdown table, a row at a time."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def percent(flags, digits=1):
    return f"{100 * float(flags.mean()):.{digits}f}%"
