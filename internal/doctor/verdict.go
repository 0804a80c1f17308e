package doctor

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/provenance"
	"imp/internal/node"
	"imp/internal/node/account"
)

// Account returns the account of a name or a uid as the monitor would see it, whatever alias was typed.
func Account(name string) (account.User, error) {
	uid, err := cli.ParseUID(name)
	if err != nil {
		return account.User{}, err
	}
	user, err := account.ByID(uid)
	if err != nil {
		return user, fmt.Errorf("uid %d: %w", uid, err)
	}
	return user, nil
}

// Subject names this node. The digest covers each key and its value, whichever file set it.
// There is none if the config does not load.
func (n Node) Subject() checklist.Subject {
	subject := checklist.Subject{Host: node.Name(), Version: config.Version}
	if view, err := provenance.Load(n.Source); err == nil {
		var lines []string
		for _, s := range view.Settings {
			lines = append(lines, fmt.Sprintf("%s = %s\n", s.Key, s.Value))
		}
		slices.Sort(lines)
		subject.Digest = fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(lines, ""))))
	}
	return subject
}

// Tally sums up what Examine found.
func Tally(list *checklist.List) string {
	return fmt.Sprintf("faults: %d, warnings: %d, skipped: %d",
		list.Count(fault), list.Count(warning), list.Count(skipped))
}

// LaunchVerdict sums up what Explain found.
func LaunchVerdict(list *checklist.List) string {
	switch {
	case list.Count(fault) > 0:
		return "This node would refuse the job."
	case list.Count(skipped) > 0:
		return "This node would launch the job, unless a skipped check refuses it."
	}
	return "This node would launch the job."
}
