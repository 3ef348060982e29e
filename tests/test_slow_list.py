from pathlib import Path

TESTS = Path(__file__).parent


def test_the_list_of_slow_tests_names_only_tests_that_exist():
    """A slow test that was renamed would slip into `make test-quick`."""
    entries = [line for line in (TESTS / "slow.txt").read_text().splitlines() if line and line[0] != "#"]
    stale = []
    for entry in entries:
        file, _, test = entry.partition("[")[0].partition("::")
        if not any(not test or f"def {test}(" in path.read_text("utf-8") for path in TESTS.rglob(file)):
            stale.append(entry)
    assert entries and stale == []
