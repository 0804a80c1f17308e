package policy

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"imp/internal/config"
	"imp/internal/node"
	"imp/internal/node/account"
)

const (
	// Path is a run command's PATH, and where a shell without a slash is sought.
	Path = "/usr/sbin:/usr/bin:/sbin:/bin"
	// RequestFD names the variable that tells the shell where its J is.
	RequestFD = "FLUX_IMP_REQUEST_FD"
)

// ShellEnvironment returns what passes from the owner's environment to the
// shell, unchanged and in order, followed by RequestFD.
func ShellEnvironment(c config.Exec, env []string, requestFD int) []string {
	passed := make([]string, 0, len(env)+1)
	for _, entry := range env {
		if name, _, _ := strings.Cut(entry, "="); name != RequestFD && matchesAny(c.AllowedEnvironment, name) {
			passed = append(passed, entry)
		}
	}
	return append(passed, RequestFD+"="+strconv.Itoa(requestFD))
}

// RunEnvironment returns what passes from the owner's environment to a run
// command, sorted, and the variables that the IMP sets and the owner cannot.
func RunEnvironment(c config.Run, env []string, owner, target account.User) (passed, fixed []string) {
	fixed = []string{
		"FLUX_OWNER_USERID=" + strconv.FormatUint(uint64(owner.UID), 10),
		"HOME=" + target.Home,
		"USER=" + target.Name,
		"PATH=" + Path,
	}
	patterns := append([]string{"FLUX_JOB_ID", "FLUX_JOB_USERID"}, c.AllowedEnvironment...)
	byName := map[string]string{} // one value a name, so that an approver sees the one that counts
	for _, entry := range env {
		if name, _, ok := strings.Cut(entry, "="); ok && name != "" && matchesAny(patterns, name) {
			byName[name] = entry
		}
	}
	for _, entry := range fixed {
		name, _, _ := strings.Cut(entry, "=")
		delete(byName, name)
	}
	return slices.Sorted(maps.Values(byName)), fixed
}

func matchesAny(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return pattern == "*" || node.Match(pattern, name) })
}

// Action describes a run command to the person who approves it. A backslash
// precedes each comma or backslash within a part, so no value can pose as
// another part.
func Action(name string, owner account.User, passed []string) string {
	parts := append([]string{"run=" + name, "user=" + owner.Name}, passed...)
	for i, part := range parts {
		parts[i] = strings.ReplaceAll(strings.ReplaceAll(part, `\`, `\\`), ",", `\,`)
	}
	return strings.Join(parts, ",")
}
