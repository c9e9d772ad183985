# The builder's C library must be no newer than the runtime's.
ARG BUILDER_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
ARG PROFILE=release
COPY . /src
RUN cargo install --locked --path /src --profile "${PROFILE}" --root /out && strip /out/bin/dpillar

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/dpillar /usr/local/bin/dpillar
# The user stays root, since Docker hands capabilities to no other. Run the image with
#   --cap-drop ALL --cap-add NET_RAW --cap-add NET_ADMIN --device /dev/net/tun
# and, for datapath.kernel, --cap-add BPF --cap-add PERFMON
EXPOSE 7477
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s \
    CMD ["dpillar", "status", "--check", "ready"]
ENTRYPOINT ["dpillar"]
CMD ["run"]
