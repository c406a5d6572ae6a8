"""Fail unless every test of a stored format passed in one of these JUnit reports."""

import sys
from xml.etree import ElementTree

MODULES = "tests.storage.test_stored", "tests.storage.test_saved_maps"
# Parts of names, and the fewest tests that must have each.
EXPECTED = {"pickled_graphs": 6, "a_store_from_an_earlier_release": 2, "_state": 5}

seen, passed = set(), set()
for report in sys.argv[1:]:
    for case in ElementTree.parse(report).iter("testcase"):
        name = case.attrib["name"].partition("@")[0]  # xdist adds the test's group
        if case.attrib["classname"] in MODULES or "from_an_earlier_release" in name:
            seen.add(name)
            if not any(child.tag in ("skipped", "failure", "error") for child in case):
                passed.add(name)
absent = [part for part, least in EXPECTED.items() if sum(part in name for name in passed) < least]
if missed := sorted(seen - passed) + absent:
    sys.exit(f"These tests of stored formats did not run and pass: {missed}")
