"""The dashboard among its services: behind a TLS proxy with a login, and with Dask under its worker."""

import re

import httpx
from distributed import Client, LocalCluster
from playwright.sync_api import expect

import reobserve
from reobserve.workflows.jobs import runs
from reobserve.workflows.systems import operations
from support.browser import banner, dashboard, downloaded, go, press, upload, visitor, worker
from support.command import PAPER
from support.proxy import tls_proxy


def test_behind_a_tls_proxy_one_signs_in_uploads_runs_on_dask_and_signs_out(browser, db, monkeypatch):
    with (
        dashboard(REOBSERVE_PASSWORD="sesame") as plain,
        tls_proxy(plain) as url,
        visitor(browser, url) as page,
    ):
        page.goto("/import")
        page.get_by_label("Password").fill("sesame")
        page.get_by_role("button", name="Sign in").click()
        upload(page, **{name: (PAPER / f"{name}.csv").read_text() for name in ("edges", "sensors")})
        press(page, re.compile("^Store$"))
        banner(page, "Stored edges")
        system = operations.pull(db, "edges").system
        assert (system.A != reobserve.load(PAPER).A).nnz == 0 and len(system.sensors) == 3

        go(page, "Runs")
        options = {"n_workers": 2, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
        with (
            LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
            Client(cluster, set_as_default=False) as dask,
        ):
            monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.scheduler_address)
            with worker():
                press(page, re.compile("Run$"))
                assert downloaded(page, "Errors by step").startswith("step,phase,sensor")
            assert sum(dask.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2
        monkeypatch.delenv("DASK_SCHEDULER_ADDRESS")
        result = runs.run_result(db, runs.list_runs(db, "edges")[0].id)
        assert result["simulated_mse"] == reobserve.simulate(system).to_dict()["simulated_mse"]
        banner(page, result["verdict"])

        (login,) = (cookie for cookie in page.context.cookies() if cookie["name"].startswith("reobserve-"))
        assert login["secure"] and login["httpOnly"]
        with httpx.Client(cookies={login["name"]: login["value"]}, trust_env=False) as copy:
            assert copy.get(plain).status_code == 200
            press(page, "Sign out")
            expect(page.get_by_role("button", name="Sign in")).to_be_visible()
            assert copy.get(plain).status_code == 401
