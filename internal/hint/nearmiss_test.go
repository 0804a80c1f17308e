package hint

import "testing"

func TestNearMiss(t *testing.T) {
	for typed, want := range map[string]bool{
		"audti": true, "uadit": true, "adit": true, "audits": true, "AUDIT": true, "aodit": true,
		"edit": false, "auth": false, "tidua": false, "": false,
	} {
		if NearMiss(typed, "audit") != want {
			t.Errorf("%q: want %v", typed, want)
		}
	}
}
