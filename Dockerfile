FROM rust:1-bookworm AS build
RUN rustup target add wasm32-unknown-unknown
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p memdeck

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/memdeck memdeck \
    && install -d -m 700 -o memdeck -g memdeck /var/lib/memdeck
COPY --from=build /source/target/release/memdeck /usr/local/bin/memdeck
USER 10001:10001
# The image has no Postgres: `serve` needs MEMDECK_DATABASE_URL.
ENV MEMDECK_DATA_DIR=/var/lib/memdeck
VOLUME /var/lib/memdeck
EXPOSE 8080 9151 11212
ENTRYPOINT ["memdeck"]
CMD ["serve", "--listen", "0.0.0.0:8080", "--gateway-listen", "0.0.0.0:11212"]
