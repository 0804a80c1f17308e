package blackbox

import (
	"testing"

	"imp/internal/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }
func TestBoot(t *testing.T) {
	s := testbed.StartSystemd(t)
	t.Log(s.Control(t, "list-units", "--all"))
	t.Log(testbed.Run(t, s.Command("journalctl"), "").Stdout)
}
