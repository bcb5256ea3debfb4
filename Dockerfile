# docker build --target node .
# docker build --target operator .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
# Naming the target keeps the flag off build scripts and macros, which cannot be static.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    target=$(rustc --print host-tuple) && \
    RUSTFLAGS='-C target-feature=+crt-static' \
    cargo build --release --locked --target "$target" --bin slotwise-node --bin slotwise-operator && \
    mkdir /out && cp "target/$target/release/slotwise-node" "target/$target/release/slotwise-operator" /out/

FROM scratch AS node
COPY --from=build /out/slotwise-node /slotwise-node
USER 65532:65532
WORKDIR /data
EXPOSE 6379 16379 9121
ENTRYPOINT ["/slotwise-node"]

FROM scratch AS operator
COPY --from=build /out/slotwise-operator /slotwise-operator
USER 65532:65532
ENTRYPOINT ["/slotwise-operator"]
CMD ["run"]
