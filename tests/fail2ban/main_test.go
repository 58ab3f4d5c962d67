// Package fail2ban_test tests fail2ban's jails and filters.
package fail2ban_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
