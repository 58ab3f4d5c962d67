// Package notices_test tests mail, chat and webhooks.
package notices_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
