# One image for every role: `strew`, the libraries that it loads, and the public certificate authorities.
#
# To package a binary that was built outside, replace the `root` stage. No image is pulled then:
#   operator/image-root /tmp/root target/release/strew
#   docker build --build-context root=/tmp/root -t localhost/strew:0.1.0 .

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin strew && operator/image-root /image target/release/strew

FROM scratch AS root
COPY --from=build /image /

FROM scratch
COPY --from=root / /
LABEL org.opencontainers.image.title="Strew" org.opencontainers.image.licenses="Apache-2.0"
ENV PATH=/usr/bin
USER 65532:65532
EXPOSE 7400 7401 9000
ENTRYPOINT ["strew"]
