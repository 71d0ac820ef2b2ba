"""The examples on the pages about trainers."""

import pytest

from tests.test_docs import TRAINER_PAGES, run_examples


@pytest.mark.parametrize("page", TRAINER_PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    run_examples(page, tmp_path)
