package doctor

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"time"

	"imp/internal/doctor/checklist"
	"imp/internal/node/account"
)

// checkDirectory asks for a user who does not exist, so that every source must
// answer. It reports whether further lookups can be expected to return.
func (e *exam) checkDirectory() (answers bool) {
	const slow, patience = 2 * time.Second, 10 * time.Second
	c, began, answer := e.Check("directory"), time.Now(), make(chan error, 1)
	go func() {
		_, err := account.ByName("imp-doctor-no-such-user")
		answer <- err
	}()
	select {
	case <-time.After(patience):
		c.Add(fault, "looking up a user takes more than %v, and launches wait for that", patience).
			Hint("check the sources of passwd in /etc/nsswitch.conf")
		return false
	case err := <-answer:
		if err != nil && !errors.Is(err, account.ErrUnknown) {
			c.Add(warning, "a source of users is unavailable, so its users' jobs are refused").
				Hint("check the sources of passwd in /etc/nsswitch.conf")
		} else if took := time.Since(began); took > slow {
			c.Add(warning, "looking up a user takes %v, and launches wait for that", took.Round(time.Second)).
				Hint("check the sources of passwd in /etc/nsswitch.conf")
		}
	}
	c.Conclude("users are looked up in %s", strings.Join(userSources(), ", "))
	return true
}

var passwdLine, nssAction = regexp.MustCompile(`(?m)^\s*passwd\s*:([^#\n]*)`), regexp.MustCompile(`\[[^]]*\]`)

func userSources() []string {
	text, _ := os.ReadFile("/etc/nsswitch.conf")
	if line := passwdLine.FindSubmatch(text); line != nil {
		return strings.Fields(string(nssAction.ReplaceAll(line[1], []byte(" "))))
	}
	return []string{"files"}
}

// steerToUID warns of a revocation that rests on a directory service. glibc
// reports only the last source's answer, so a later one can hide an outage.
func steerToUID(c checklist.Check, file string, user account.User, key string) {
	passwd, _ := os.ReadFile("/etc/passwd")
	if !strings.Contains("\n"+string(passwd), "\n"+key+":") {
		c.Add(warning, "exec.revoked: while the directory is down, %q refuses every older job, or may be missed", key).
			Hint("in %s, write the uid %d instead", file, user.UID)
	}
}
