"""Follows each piece of advice in a refusal, as a user would who pastes it."""

import re

_OPTIONS = re.compile(r'give ((?:--[a-z-]+ (?:"[^"]*"|[\w-]+) ?)+)')


def follow(run, given="", depth=6):
    """Returns the JSON of each run that the advice leads to, by its options. Advice must never lead to a dead end.

    `run` takes further options of `fit`, and returns the command's outcome.
    """
    done = run(given)
    if done.status == 0:
        return {given: done.json()}
    if "did not converge" in done.err:  # The file was read, and holds too little.
        return {}
    advised = _OPTIONS.findall(done.err)
    assert done.status == 2 and depth and (advised or not given), f"{given}: {done.err}"
    results = {}
    for options in advised:
        results |= follow(run, f"{given} {options.strip()}".strip(), depth - 1)
    return results
