# shellcheck shell=sh
# Functions that download from a release of Debian, through the mirror that this machine uses, and install nothing.
# The caller sets work to a directory for them, and defines give_up.

# This apt keeps the machine's proxies, keys and transports, but none of its state.
private_apt() {
	apt-get -qq -o Dir::State="$work/state" -o Dir::State::status="$work/state/status" -o Dir::Cache="$work/cache" \
		-o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts="$work/empty" \
		-o Dir::Etc::Preferences="$work/none" -o Dir::Etc::PreferencesParts="$work/empty" -c "$work/apt.conf" "$@" >&2
}

# Before the first apt-get update the lists have no labels, and the mirror is whatever serves this release.
find_mirror() {
	# shellcheck disable=SC2016 # apt expands it.
	set -- --format '$(REPO_URI)' 'Component: main'
	apt-get indextargets "$@" 'Label: Debian'
	apt-get indextargets --no-release-info "$@" "Release: $(. /etc/os-release && echo "${VERSION_CODENAME:-}")"
}

open_release() {
	mirror=$(find_mirror | head -n 1)
	[ -n "$mirror" ] || give_up 'apt knows no Debian mirror'
	mkdir -p "$work/state/lists/partial" "$work/cache/archives/partial" "$work/empty"
	touch "$work/state/status"
	echo "deb [target=Packages] $mirror $1 main" >"$work/sources.list"
	cat >"$work/apt.conf" <<-CONF
		#clear APT::Update;
		#clear APT::Default-Release;
		APT::Sandbox::User "$(id -un)";
		Acquire::Retries "3";
	CONF
	private_apt update --error-on=any || give_up "the mirror gave no list of $1 with a signature that apt trusts"
}
