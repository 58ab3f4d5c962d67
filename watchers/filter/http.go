package filter

import (
	"bytes"
	"hash/maphash"
	"net/netip"
)

// web reads the access logs of web servers and proxies. Their formats are in httpformats.go.
type web struct {
	json object
	path []byte // the last one that was decoded

	// What earlier answers have shown of who needs a password, by hash.
	challenged, public recent
}

// A request is what any access log tells of one.
type request struct {
	addr                 netip.Addr
	host, method, target []byte
	status               int
	user                 []byte
	credentials          bool // it carried some, even if the log has no name
	namesAreVerified     bool // the format never has a name that the client has only claimed
}

func (w *web) read(m *message) outcome {
	var r request
	m.text = nginxEntry(m)
	if !starts(m.text, "{") {
		if !r.readHAProxy(m) && !r.readCombined(m) {
			return foreign
		}
		return w.judge(m, &r)
	}
	if !w.json.parse(m.text) || !r.readCaddy(&w.json) && !r.readTraefik(&w.json) {
		return foreign
	}
	return w.json.confirm(m, w.judge(m, &r))
}

const (
	statusNotModified  = 304
	statusUnauthorized = 401
)

func (w *web) judge(m *message, r *request) outcome {
	if w.isLogin(r) {
		return m.loggedIn(r.addr, r.user)
	}
	if r.status == statusUnauthorized && r.credentials {
		return m.failed(r.addr, r.user, reasonPassword)
	}
	if m.aggressive && r.status/100 == 4 && w.isScan(r) {
		return m.misbehaved(r.addr, reasonProbe)
	}
	return nothing
}

// isLogin reports whether the server has accepted the request's password. nginx, HAProxy and Traefik log any name
// that a client claims, also for a page that asks for none. So a name is believed only for a request that has been
// refused with 401 before, and whose path has not been served without a name.
func (w *web) isLogin(r *request) bool {
	if r.namesAreVerified {
		return len(r.user) > 0 && r.status != statusUnauthorized
	}
	path, _, _ := cut(r.target, "?")
	switch {
	case r.status == statusUnauthorized:
		w.challenged.add(r.hash(r.target))
	case r.status/100 != 2 && r.status != statusNotModified:
	case len(r.user) == 0:
		w.public.add(r.hash(path))
	default:
		return w.challenged[r.hash(r.target)] && !w.public[r.hash(path)]
	}
	return false
}

func (r *request) hash(target []byte) uint64 {
	return maphash.Comparable(seed, [...]uint64{maphash.Bytes(seed, r.host), maphash.Bytes(seed, r.method), maphash.Bytes(seed, target)})
}

// recent is a set that starts afresh when it is full.
type recent map[uint64]bool

const maxRecent = 1 << 14

func (s *recent) add(hash uint64) {
	if *s == nil {
		*s = recent{}
	}
	if len(*s) == maxRecent {
		clear(*s)
	}
	(*s)[hash] = true
}

// isScan reports whether the request is for something that no visitor asks for. People keep such files in
// repositories and WebDAV shares, so those count only near the root, and only for a browser's methods.
func (w *web) isScan(r *request) bool {
	if method := string(r.method); method != "GET" && method != "HEAD" && method != "POST" {
		return false
	}
	w.path = appendPath(w.path[:0], r.target)
	if has(w.path, "../etc/passwd") || ends(w.path, "/phpunit/src/util/php/eval-stdin.php") {
		return true
	}
	rest := w.path
	for range maxScanDepth {
		rest = bytes.TrimLeft(rest, "/")
		if isBait(rest) {
			return true
		}
		_, rest, _ = cut(rest, "/")
	}
	return false
}

// maxScanDepth reaches /api/v1/.env.
const maxScanDepth = 3

// baits are secrets that get published by mistake, and the doors of well-known exploits. Pages that people
// open, such as /wp-login.php and /phpmyadmin, do not belong here.
var baits = []string{
	".env", ".git", ".git-credentials", ".svn", ".hg", ".bzr", ".aws", ".ssh", ".kube", ".docker/config.json", ".vscode/sftp.json",
	".htpasswd", ".htaccess", ".netrc", ".npmrc", ".pgpass", ".bash_history", "id_rsa", "wp-config.php", "web-inf/web.xml",
	"etc/passwd", "proc/self/environ", "actuator/heapdump", "_ignition/execute-solution", "boaform/admin", "hnap1", "gponform",
}

// isBait reports whether a path starts with a bait, or with a copy of one such as .env.old.
func isBait(path []byte) bool {
	for _, bait := range baits {
		if rest, ok := after(path, bait); ok && (len(rest) == 0 || baitEnds[rest[0]]) {
			return true
		}
	}
	return false
}

var baitEnds = newClass("/.~_")

// appendPath appends the path of a request's target, decoded and in lower case.
func appendPath(out, target []byte) []byte {
	target, _, _ = cut(target, "?")
	if rest, ok := afterAny(target, "http://", "https://"); ok {
		_, target, _ = cut(rest, "/")
	}
	for i := 0; i < len(target); i++ {
		c := target[i]
		if c == '%' && i+2 < len(target) {
			if code, ok := hexNumber(target[i+1 : i+3]); ok {
				c = byte(code)
				i += 2
			}
		}
		if capitals[c] {
			c += 'a' - 'A'
		}
		out = append(out, c)
	}
	return out
}
