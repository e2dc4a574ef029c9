FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path cli --root /out

FROM debian:bookworm-slim
# curl is for health checks. A new volume takes the owner of the folder that it is mounted on.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin tallylog \
    && install -d -o tallylog -g tallylog /data /keys/log /keys/witness-a /keys/witness-b
COPY --from=build /out/bin/tallylog /usr/local/bin/tallylog
USER 10001:10001
WORKDIR /data
ENV TALLYLOG_DATA=/data
EXPOSE 6962
ENTRYPOINT ["tallylog"]
CMD ["serve", "--listen", "0.0.0.0:6962"]
