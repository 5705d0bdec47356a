"""What `streamlit run` serves: the pages, behind the gate."""

import os
from pathlib import Path

import streamlit as st
from starlette.middleware import Middleware

from reobserve.dashboard.gate import Gate
from reobserve.workflows.serving.launch import PASSWORD

_gate = Middleware(Gate, hosts=st.get_option("server.allowedHosts"), password=os.environ.get(PASSWORD, ""))
app = st.App(Path(__file__).with_name("app.py"), middleware=[_gate])
