// Package packaging tests the packages, the source archive and the README's commands.
// It builds for three architectures, so it has a target of its own: make packagetest.
package packaging

import (
	"testing"

	. "imp/test/testbed"
)

func TestMain(m *testing.M) { Main(m, StartSyslog) }
