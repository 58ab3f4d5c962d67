package elastic

import (
	"strings"
	"testing"
)

func TestAReasonIsFoundUnderCausedBy(t *testing.T) {
	t.Parallel()
	for want, reply := range map[string]string{
		"missing shards": `"root_cause":[],"type":"search_phase_execution_exception","reason":"",
			"caused_by":{"type":"search_phase_execution_exception","reason":"Search rejected due to missing shards [[a][0]]"}`,
		"cannot be cast": `"root_cause":[],"type":"search_phase_execution_exception","reason":"",
			"caused_by":{"type":"x","reason":null,"caused_by":{"type":"class_cast_exception","reason":"Long cannot be cast to BytesRef"}}`,
		"all shards failed": `"root_cause":[{"type":"no_shard_available_action_exception","reason":null}],"type":"x","reason":"all shards failed"`,
		"aggregate = as.keyword": `"root_cause":[],"type":"x","reason":"all shards failed",
			"caused_by":{"type":"illegal_argument_exception","reason":"set fielddata=true on [as]"}`,
	} {
		err := Query{Aggregate: "as", Cardinality: "ip"}.explain(parseRefusal(503, []byte(`{"error":{`+reply+`}}`)))
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%q lacks %q", err, want)
		}
	}
}
