package doctor

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"imp/internal/doctor/asuser"
	"imp/internal/doctor/lookback"
	"imp/internal/monitor/record"
	"imp/internal/node"
)

// trialArgs have flux-shell print its usage and end. imp-shell ignores them, and runs the signed command. The last
// marks the trial's records. It is no job id, so the front neither drains the node nor raises an exception.
var trialArgs = []string{"--help", "imp-doctor-trial"}

// tryLaunch runs one real launch, and reports whether it succeeded.
func (e *exam) tryLaunch(user string) bool {
	c, owner, shell := e.Check("launch"), e.someCaller(), e.trialShell()
	guest, err := Account(user)
	if !c.Passes(err, "name an ordinary user after --launch") {
		return false
	}
	if e.flux.Owner != "" {
		owner = e.flux.Asker
	}
	// The claims and the random word keep anyone from using this J for more than the trial.
	sign := []string{"sign", "--recipient", strconv.Itoa(int(owner.UID)), "--shell", shell, "--ttl", "5m"}
	if slices.Contains(e.config.Exec.RequireClaims, "once") {
		sign = append(sign, "--once")
	}
	sign = append(sign, "--", "true", rand.Text())
	j, err := asuser.Command{User: guest, Patience: time.Minute}.Run(e.Client, sign...)
	if err != nil {
		c.Add(fault, "%s cannot sign a job: %v", guest.Name, err)
		return false
	}
	input, _ := json.Marshal(struct{ J string }{j})                    // a string cannot fail
	standing, _ := lookback.Refusals(e.config.Audit.Path, node.Name()) // checkRefusals reports an error
	launch := asuser.Command{User: owner, Stdin: string(input), Patience: time.Minute}
	_, err = launch.Run(e.Imp, append([]string{"exec", shell}, trialArgs...)...)
	if err == nil {
		c.Add(ok, "%s launched %s as %s; one node's trial cannot show that its MUNGE key is the cluster's",
			owner.Name, shell, guest.Name)
		if len(standing) > 0 {
			c.Add(ok, "that clears the refusals before it, of which the last was: %s", standing[0].Reason).
				Hint("%s", keyCheck(standing[0]))
		}
		return true
	}
	if reason, refused := strings.CutPrefix(err.Error(), filepath.Base(e.Imp)+": exec: "); refused {
		c.Add(fault, "a trial launch as %s was refused: %s", guest.Name, reason)
	} else {
		c.Add(fault, "a trial launch of %s as %s failed: %v", shell, guest.Name, err).
			Hint("the shell must end with status 0 when it is given --help")
	}
	return false
}

// keyCheck returns the next step after a refusal for the MUNGE key, or "" after any other.
func keyCheck(refusal record.Record) string {
	if !strings.Contains(refusal.Reason, "Invalid credential") {
		return ""
	}
	return "doctor --launch USER clears this even if the key is still wrong, so before you undrain the node, " +
		"run this on a login node: munge -n | ssh " + quoted(node.Name()) + " unmunge"
}

// trialShell is the shell that the site's jobs use.
func (e *exam) trialShell() string {
	allowed := e.config.Exec.AllowedShells
	if e.flux.Config != nil || slices.Contains(allowed, e.flux.Shell) {
		return e.likelyShell()
	} else if len(allowed) == 0 || slices.Contains(allowed, e.Shell) {
		return e.Shell
	}
	return allowed[0]
}

// checkRefusals looks back at the end of the trail.
func (e *exam) checkRefusals() {
	c := e.Check("refusals")
	if e.config.Audit.Path == "" {
		c.Add(skipped, "there is no audit file to look back at")
		return
	}
	standing, err := lookback.Refusals(e.config.Audit.Path, node.Name())
	// Each cause is named once, by its latest refusal.
	cause := func(r record.Record) string { return r.Name + strconv.FormatBool(r.OneUser) }
	count := map[string]int{}
	for _, r := range standing {
		count[cause(r)]++
	}
	for _, r := range standing {
		status, whose := fault, "this node's fault"
		if r.OneUser {
			status, whose = warning, "a cause that may be one user's"
		}
		if count[cause(r)] > 0 {
			c.Add(status, "the latest launches of %s were refused for %s (%d, the last at %s): %s",
				cmp.Or(r.Name, "jobs"), whose, count[cause(r)], r.Time.Format(time.RFC3339), r.Reason).
				Hint("%s", cmp.Or(keyCheck(r), "when that is mended, a launch clears this: imp-client doctor --launch USER"))
		}
		delete(count, cause(r))
	}
	if errors.Is(err, fs.ErrPermission) {
		c.Add(skipped, "%v", err).Hint(needsRoot)
	} else if err != nil {
		c.Add(skipped, "%v", err).Hint("imp-client audit reads the whole trail")
	}
	c.Conclude("no refusal for this node's fault follows the last launch")
}
