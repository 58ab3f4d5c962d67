package commands_test

import (
	"bytes"
	"compress/gzip"
	"testing"

	"autoban/tests/rig"
)

func TestCommandsReadPublishedLists(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t)
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = w.Write([]byte(`[{"ip": "203.0.113.5", "note": "203.0.113.99"}]`))
	_ = w.Close()
	n.Autoban("import", n.WriteFile("list.json.gz", zipped.String()))
	n.Autoban("add", "blacklist", "--file", n.WriteFile("list.csv", "day,ip,note\n1,203.0.113.7,203.0.113.99\n"))
	n.Refuses(1, []string{"add", "blacklist", "--file", n.WriteFile("bad.csv", "ip,note\n203.0.113.9,x\n203.0.113.300,y\n")}, "line 3")
	n.Holds("blacklist", "203.0.113.5", "203.0.113.7")
}
