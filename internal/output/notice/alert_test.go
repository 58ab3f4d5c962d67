package notice

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFloodOfOneKindIsCountedAndLeavesRoomForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var alerts Alerts
		reader := alerts.Reader()
		alerts.Raise(Alert{Kind: "b"})
		for range alertBurst + 1000 {
			alerts.Raise(Alert{Kind: "a"})
		}
		alerts.Raise(Alert{Kind: "b"})
		if got := kindsOf(reader); got != "b"+strings.Repeat("a", alertBurst)+"b" {
			t.Errorf("sent %s", got)
		}
		time.Sleep(alertInterval + time.Second)
		alerts.Raise(Alert{Kind: "a", Cure: "Mend it."})
		if next, _ := reader.take(); len(next) != 1 || !strings.HasPrefix(next[0].advice(), "Mend it. Before this one, 1000 ") {
			t.Errorf("then sent %+v", next)
		}
	})
}
