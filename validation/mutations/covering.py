"""Which tests run a line of the source, from a run of all tests under coverage."""

import re
from collections import Counter, defaultdict
from xml.etree import ElementTree

import coverage

REFERENCE = "tests/reference/"
# The times of most tests leave out the fixtures, which a run has to make again for each file.
_SECONDS_FOR_FIXTURES = 5


def _passed_tests(junit_path):
    """The seconds that each took."""
    seconds = {}
    for case in ElementTree.parse(junit_path).iter("testcase"):
        if not any(part.tag in ("failure", "error", "skipped") for part in case):
            file = case.get("classname").replace(".", "/")
            seconds[f"{file}.py::{case.get('name')}"] = float(case.get("time"))
    return seconds


def _imports(test_path, module_path):
    text = test_path.read_text(encoding="utf-8")
    package, name = module_path.parent.name, module_path.stem
    if package == "kernels" and test_path.parent.name == "kernels":
        return True
    return bool(re.search(rf"\b{package}(\.{name}\b| import .*\b{name}\b)", text))


class Covering:
    def __init__(self, coverage_path, junit_path):
        self._data = coverage.CoverageData(str(coverage_path))
        self._data.read()
        self._root = coverage_path.parent
        self._seconds = _passed_tests(junit_path)

    def _tests_by_line(self, path):
        """A fixture runs once, but serves every test of its file. So does an import for all."""
        tests = defaultdict(set)
        at_import = []
        for line, contexts in self._data.contexts_by_lineno(str(path)).items():
            if "" in contexts:
                at_import.append(line)
            for context in contexts:
                test, _, phase = context.rpartition("|")
                if phase == "setup":
                    start = test.partition("::")[0] + "::"
                    tests[line].update(name for name in self._seconds if name.startswith(start))
                elif test in self._seconds:
                    tests[line].add(test)
        of_file = set().union(*tests.values())
        tests.update({line: of_file for line in at_import if not tests[line]})
        return tests

    def _tests_of_compiled(self, path):
        """Coverage cannot see into a kernel. These tests run a line that names one of the file."""
        names = re.findall(r"^def ([a-z]\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
        naming = re.compile(rf"\b({'|'.join(names)})\(")
        tests = {name for name in self._seconds if name.startswith(("tests/kernels/", REFERENCE))}
        for other in path.parents[1].rglob("*.py"):
            lines = other.read_text(encoding="utf-8").splitlines()
            if numbers := [k for k, line in enumerate(lines, start=1) if naming.search(line)]:
                by_line = self._tests_by_line(other)
                tests.update(*(by_line[number] for number in numbers))
        return tests

    def _within(self, tests, budget):
        """Each file's tests stay together, so that its fixtures are made once."""
        by_file = defaultdict(list)
        for test in tests:
            if budget > 0:
                own = by_file[test.partition("::")[0]]
                budget -= self._seconds[test] + (0 if own else _SECONDS_FOR_FIXTURES)
                own.append(test)
        return [test for own in by_file.values() for test in own]

    def tests_for(self, bug, budget):
        """Those that run its line, the most promising first, up to `budget` seconds of them.

        The tests that import the module come first. A test promises more if it is quick, and if few
        others run the lines that it runs in that file. Each further case of one test promises less.
        The reference results notice a change without knowing what is right, so all of them follow.
        """
        by_line = self._tests_by_line(bug.path)
        tests = by_line[bug.line]
        if not tests and bug.path.parent.name == "kernels":
            tests = self._tests_of_compiled(bug.path)
        rarity = Counter()
        for own in by_line.values():
            rarity.update(dict.fromkeys(own & tests, 1 / max(len(own), 1)))
        cost = {test: (self._seconds[test] + 1) / (rarity[test] + 1e-3) for test in tests}
        files = {test.partition("::")[0] for test in tests}
        own_files = {file for file in files if _imports(self._root / file, bug.path)}
        cases = Counter()
        for test in sorted(tests, key=lambda test: (cost[test], test)):
            function = test.partition("[")[0]
            cases[function] += 1
            cost[test] *= cases[function]
        ranked = sorted(tests, key=lambda t: (t.partition("::")[0] not in own_files, cost[t], t))
        reference = [test for test in ranked if test.startswith(REFERENCE)]
        others = [test for test in ranked if test not in reference]
        return self._within(others, budget) + reference
