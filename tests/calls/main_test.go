// Package calls_test runs the guard on calls beside a live Asterisk, with scripted phones and carriers.
package calls_test

import (
	"testing"

	"autoban/tests/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
