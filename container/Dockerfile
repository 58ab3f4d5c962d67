# From source, at the top of the repository:  docker build -f container/Dockerfile -t autoban .
# With the host's Go, pulling nothing:        make image
ARG GO_IMAGE=golang:1.26

FROM scratch AS runtime
LABEL org.opencontainers.image.title=autoban \
      org.opencontainers.image.licenses=MIT \
      org.opencontainers.image.description="Stops brute-force attacks with nftables"
ENV PATH=/usr/local/bin
VOLUME /etc/nftables.d
HEALTHCHECK --interval=30s --timeout=15s --start-period=10s CMD ["autoban", "health"]
ENTRYPOINT ["autoban"]
CMD ["run"]

# The context of make image is the image's files. This stage comes before the Go image is named,
# since the classic builder runs every stage up to its target.
FROM runtime AS prebuilt
COPY . /

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN make image-files ${VERSION:+VERSION=$VERSION}

FROM runtime
COPY --from=build /src/bin/image /
