package policy

import (
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"imp/internal/config"
	"imp/internal/node/account"
)

func TestBoundariesInTime(t *testing.T) {
	at := time.Unix(1800000000, 0)
	for _, c := range []struct {
		signed, now time.Time
		want        string
	}{
		{at, at.Add(time.Hour + 999*time.Millisecond), ""},
		{at, at.Add(time.Hour + time.Second), "claim expires"},
		{at.Add(-time.Second), at, "revoked"},
		{time.Time{}, at, "revoked"}, // mechanism none cannot show that it came later
	} {
		l := Launch{
			Config: config.Exec{AllowedShells: []string{"sh"}, Revoked: map[string]config.Revocation{"alice": {Before: at}}},
			Guest:  account.User{Name: "alice", UID: 7}, Shell: "sh", Signed: c.signed, Now: c.now,
		}
		l.Claims.Expires = new(at.Add(time.Hour))
		if err := l.Decide(); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("signed %v, now %v: %v", c.signed, c.now, err)
		}
	}
}

func TestRevocationFailsClosed(t *testing.T) {
	for answer, refused := range map[error]bool{account.ErrUnknown: false, io.ErrUnexpectedEOF: true} {
		l := Launch{Config: config.Exec{Revoked: map[string]config.Revocation{"bob": {Before: time.Now()}}}, Guest: account.User{Name: "alice", UID: 7},
			Lookup: func(string) (account.User, error) { return account.User{}, answer }}
		if err := notRevoked(l); (err != nil) != refused {
			t.Errorf("NSS says %v: %v", answer, err)
		}
	}
}

func TestDifferentVariablesGiveDifferentActions(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 7))
	seen := map[string]string{}
	for range 50000 {
		passed := make([]string, random.IntN(3))
		for i := range passed {
			passed[i] = "A="
			for range random.IntN(4) {
				passed[i] += []string{",", `\`, "A="}[random.IntN(3)]
			}
		}
		action, meaning := Action("x", account.User{Name: "u"}, passed), strings.Join(passed, "\x00")
		if earlier, ok := seen[action]; ok && earlier != meaning {
			t.Fatalf("%q stands for both %q and %q", action, earlier, meaning)
		}
		seen[action] = meaning
	}
}

func TestRunGetsOneValueForEachName(t *testing.T) {
	passed, _ := RunEnvironment(config.Run{AllowedEnvironment: []string{"*"}}, []string{"A=1", "PATH=x", "A=2", "=x", "B"}, account.User{}, account.User{})
	if got := strings.Join(passed, " "); got != "A=2" {
		t.Error(got)
	}
}
