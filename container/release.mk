# Installing, packages and the container image.

PREFIX ?= /usr/local
IMAGE ?= autoban:latest
MAINTAINER ?= The autoban authors <root@localhost>
# nfpm reads it from the environment, so a name may hold quotes.
export MAINTAINER
ARCH = $(shell go env GOHOSTARCH)
CA_BUNDLE ?= $(firstword $(wildcard /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/ca-bundle.pem))

DEST = $(DESTDIR)$(PREFIX)
STAGE = bin/stage/$(ARCH)
# git describe's v1.0.0-3-gabc comes after v1.0.0, and would be taken for a release candidate before it.
PACKAGE_VERSION = $(shell echo '$(VERSION)' | sed -E 's/-([0-9]+)-g/+\1.g/; s/(\+.*)-/\1./')
NFPM = ARCH=$(ARCH) VERSION=$(PACKAGE_VERSION) STAGE=$(STAGE) bin/tools/nfpm package --config container/nfpm.yaml --target dist
COPYRIGHT = share/doc/autoban/copyright
TARBALL = autoban_$(VERSION:v%=%)_linux_$(ARCH)

.PHONY: copyright install uninstall image image-files stage packager deb rpm tarball dist test-tools engine

# The licence notices are gathered with each build, so that they match the binary.
build: copyright

copyright:
	container/scripts/copyright bin/copyright

# A build that is up to date is left alone, so that root needs no Go.
bin/autoban bin/copyright: go.mod go.sum $(shell find . -name '*.go' ! -name '*_test.go' ! -path './tests/*')
	@command -v go >/dev/null || { echo 'go is not on the PATH: run make build as a user who has it, then try again' >&2; exit 1; }
	$(MAKE) build

# Nothing goes outside PREFIX, so no configuration is touched.
install: bin/autoban bin/copyright
	container/scripts/lay-out bin/autoban '$(DEST)' '$(PREFIX)'

uninstall:
	cd '$(DEST)' && rm -rf bin/autoban lib/systemd/system/autoban.service share/autoban share/doc/autoban \
		share/man/man8/autoban.8.gz share/man/man8/autoban-*.8.gz share/bash-completion/completions/autoban \
		share/zsh/site-functions/_autoban share/fish/vendor_completions.d/autoban.fish

image: image-files
	docker build --file container/Dockerfile --target prebuilt --tag $(IMAGE) bin/image

image-files: build
	@test -s '$(CA_BUNDLE)' || { echo 'found no CA certificates: install ca-certificates, or set CA_BUNDLE' >&2; exit 1; }
	rm -rf bin/image
	install -D -m 755 bin/autoban bin/image/usr/local/bin/autoban
	install -D -m 644 bin/copyright bin/image/usr/$(COPYRIGHT)
	install -D -m 644 '$(CA_BUNDLE)' bin/image/etc/ssl/certs/ca-certificates.crt

# The host's binary writes the pages and completions, and ARCH's takes its place: for the host's own, it is up to date.
stage: build
	rm -rf $(STAGE)
	container/scripts/lay-out bin/autoban $(STAGE)/usr /usr
	GOOS=linux GOARCH=$(ARCH) $(BUILD) -o $(STAGE)/usr/bin/autoban ./cmd/autoban
	GOOS=linux GOARCH=$(ARCH) container/scripts/copyright $(STAGE)/usr/$(COPYRIGHT)
	mkdir -p dist

packager:
	$(BUILD_TOOL) github.com/goreleaser/nfpm/v2/cmd/nfpm

deb rpm: stage packager
	$(NFPM) --packager $@

tarball: stage
	container/scripts/lay-out bin/autoban $(STAGE)/$(TARBALL) /usr/local
	install -m 755 $(STAGE)/usr/bin/autoban $(STAGE)/$(TARBALL)/bin/autoban
	install -m 644 $(STAGE)/usr/$(COPYRIGHT) $(STAGE)/$(TARBALL)/$(COPYRIGHT)
	tar -C $(STAGE) --sort=name --owner=0 --group=0 -czf dist/$(TARBALL).tar.gz $(TARBALL)

dist:
	rm -rf dist
	$(MAKE) deb rpm tarball ARCH=amd64
	$(MAKE) deb rpm tarball ARCH=arm64
	cd dist && sha256sum autoban* >SHA256SUMS

# The tests build a package, and have no network to fetch the packager over.
test-tools:
	go list -modfile=tools/go.mod -deps github.com/goreleaser/nfpm/v2/cmd/nfpm >/dev/null

# go test hides what passing tests print, so make test calls this to say what they left out.
engine:
	@why=$$($(SUDO) container/scripts/engine) || { \
		printf '\n%s\n!!! THE DOCKER TESTS ARE LEFT OUT: %s\n%s\n\n' $(BANNER) "$$why" $(BANNER) >&2; test -z "$$CI"; }

BANNER = '!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!!'
