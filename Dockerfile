# One image for the dashboard, the worker and sync. Neo4j runs in a container of its own: see docker-compose.yml.
FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/reobserve \
    && /opt/reobserve/bin/pip install --no-cache-dir --constraint constraints.txt ".[alerts,dask,epanet,grids,live,lmi,matlab,power,water]"

FROM python:3.11-slim
RUN useradd --create-home --uid 10001 reobserve
COPY --from=build /opt/reobserve /opt/reobserve
# The installed package is read-only to this user, so the compiled kernels are cached in its home.
ENV PATH=/opt/reobserve/bin:$PATH \
    NUMBA_CACHE_DIR=/home/reobserve/.cache/numba \
    PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/reobserve
EXPOSE 8501
ENTRYPOINT ["reobserve"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8501"]
