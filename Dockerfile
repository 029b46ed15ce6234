# Any base with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS dependencies
WORKDIR /src
# If the build context has a folder wheels/, pip takes everything from there and needs no network.
COPY constraints.txt wheel[s] /wheels/
COPY container/pip.sh container/requirements.py pyproject.toml ./
RUN python3 -m venv /opt/bids_qmri \
    && python3 requirements.py > requirements.txt \
    && sh pip.sh install -r requirements.txt

FROM dependencies AS templates
# TemplateFlow names, separated by spaces. Without a network the build goes on: the default is embedded too.
ARG TEMPLATES=MNI152NLin2009cAsym
COPY container/fetch_templates.py ./
RUN TEMPLATEFLOW_HOME=/opt/templateflow /opt/bids_qmri/bin/python fetch_templates.py ${TEMPLATES} \
    && chmod -R a+rX /opt/templateflow

FROM dependencies AS package
COPY README.md LICENSE ./
COPY boilerplate boilerplate
COPY bids_qmri bids_qmri
RUN sh pip.sh wheel --no-deps --wheel-dir /dist .

FROM ${BASE_IMAGE}
COPY --from=dependencies /opt/bids_qmri /opt/bids_qmri
COPY --from=templates /opt/templateflow /opt/templateflow
ENV PATH=/opt/bids_qmri/bin:/usr/local/bin:/usr/bin:/bin \
    LANG=C.UTF-8 \
    LC_ALL=C.UTF-8 \
    PYTHONNOUSERSITE=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    DENO_NO_UPDATE_CHECK=1 \
    TEMPLATEFLOW_HOME=/opt/templateflow \
    TEMPLATEFLOW_AUTOUPDATE=0 \
    BIDS_QMRI_KERNELS=/opt/kernels
COPY --from=package /dist /tmp/build
COPY container/compile_kernels.py /tmp/build/
RUN pip install --quiet --no-cache-dir --no-index --no-deps /tmp/build/*.whl \
    && pip check \
    && python /tmp/build/compile_kernels.py \
    && chmod -R a+rX /opt/kernels \
    && rm -rf /tmp/build /root/.cache

ARG VERSION=unknown
ARG REVISION=unknown
ARG IMAGE_TAG=bids_qmri:${VERSION}
ENV BIDS_QMRI_CONTAINER=${IMAGE_TAG}
LABEL org.opencontainers.image.title="bids_qmri" \
      org.opencontainers.image.description="A BIDS App for quantitative MRI: R1, R2*, PD and MTsat maps" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.revision="${REVISION}"
WORKDIR /tmp
ENTRYPOINT ["/opt/bids_qmri/bin/bids_qmri"]
