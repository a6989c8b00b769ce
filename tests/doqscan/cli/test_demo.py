import os
import subprocess

import pytest


@pytest.mark.long
def test_the_demo_does_the_whole_job_and_its_closing_advice_works(doqscan, home, tmp_path):
    shown = doqscan("demo", env={"DOQSCAN_DB": "postgresql://127.0.0.1:9/theirs"}, timeout=280).stdout
    assert not home.exists()
    assert "Single queries" in (tmp_path / "doqscan-demo/report.html").read_text()

    environment = os.environ | {"DOQSCAN_DB": "postgresql://127.0.0.1:9/theirs"}
    advice = [line for line in shown.splitlines() if "DOQSCAN_HOME=" in line]
    answers = [
        subprocess.check_output(line, shell=True, cwd=tmp_path, env=environment, text=True) for line in advice
    ]
    assert len(answers[0].splitlines()) == 11
    assert len({line.split(",")[0] for line in answers[1].splitlines()[1:]}) == 2, "two weeks"


def test_the_demo_leaves_a_folder_of_other_files_alone(doqscan, tmp_path):
    (tmp_path / "mine").write_text("keep")
    assert "holds other files" in doqscan("demo", "--folder", ".", status=2).stderr
    assert (tmp_path / "mine").read_text() == "keep"
