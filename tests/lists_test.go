package tests

import (
	"bytes"
	"compress/gzip"
	"testing"
)

func TestCommandsReadPublishedLists(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = w.Write([]byte(`[{"ip": "203.0.113.5", "note": "203.0.113.99"}]`))
	_ = w.Close()
	n.autoban("import", n.write("list.json.gz", zipped.String()))
	n.autoban("add", "blacklist", "--file", n.write("list.csv", "day,ip,note\n1,203.0.113.7,203.0.113.99\n"))
	n.refuses(1, []string{"add", "blacklist", "--file", n.write("bad.csv", "ip,note\n203.0.113.9,x\n203.0.113.300,y\n")}, "line 3")
	n.holds("blacklist", "203.0.113.5", "203.0.113.7")
}
