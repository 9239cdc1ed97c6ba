# The image of rayjob.yaml and rayservice.yaml. From the root of a clone:
#   docker build --file jobs/Dockerfile --tag example.com/raykern:latest .
FROM rayproject/ray:2.61.0-py311
COPY --chown=ray pyproject.toml README.md /home/ray/source/
COPY --chown=ray raykern /home/ray/source/raykern
COPY --chown=ray jobs/*.py /home/ray/jobs/
RUN pip install --no-cache-dir "ray[data,serve]==2.61.0" /home/ray/source && rm -r /home/ray/source
