# From the repository's root: docker build -f deploy/Dockerfile -t weft .
ARG BUILDER=rust:1.95-bookworm

FROM $BUILDER AS build
RUN apt-get update && apt-get install -y --no-install-recommends libcap2-bin libgssapi-krb5-2
WORKDIR /src
COPY . .
RUN cargo build --locked --profile dist --features kerberos
RUN deploy/make-rootfs target/dist/weft /rootfs

FROM scratch
COPY --from=build /rootfs /
# Docker and Kubernetes start a server again whatever its exit status, so one that is removed idles.
ENV PATH=/usr/bin WEFT_DIR=/data WEFT_LISTEN=0.0.0.0 WEFT_IDLE_WHEN_REMOVED=true
USER 2049:2049
WORKDIR /data
EXPOSE 2049 7049 9049 2050 7050 9050
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["weft", "ready"]
ENTRYPOINT ["weft"]
CMD ["--help"]
