package doctor

import (
	"fmt"

	"imp/internal/cli"
	"imp/internal/config/tomlfile"
	"imp/internal/doctor/checklist"
	"imp/internal/node/account"
)

// ExaminePath is ExamineFile for the file at path, or stdin for "-".
func (n Node) ExaminePath(path string) (*checklist.List, error) {
	data, err := cli.ReadInput(path, tomlfile.MaxSize, fmt.Errorf("%s: larger than the limit of 4 MiB", path))
	if err != nil {
		return nil, err
	}
	return n.ExamineFile(path, data), nil
}

// Owner returns the account of a name or a uid as the monitor would see it, whatever alias was typed.
func Owner(name string) (account.User, error) {
	uid, err := cli.ParseUID(name)
	if err != nil {
		return account.User{}, err
	}
	owner, err := account.ByID(uid)
	if err != nil {
		return owner, fmt.Errorf("uid %d: %w", uid, err)
	}
	return owner, nil
}

// Tally sums up what Examine found.
func Tally(list *checklist.List) string {
	return fmt.Sprintf("faults: %d, warnings: %d, skipped: %d", list.Count(fault), list.Count(warning), list.Count(skipped))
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
