// Command demo runs a signed job as its signer, and then has a tampered one refused.
package main

import (
	"fmt"
	"log"
	"os"

	"imp/test/testbed"
)

func main() {
	testbed.Enter()
	config := fmt.Sprintf("[exec]\nallowed-users = [%q]\nallowed-shells = [%q]\n", testbed.Owner.Name, testbed.Shell)
	if err := os.MkdirAll("/etc/flux/imp/conf.d", 0o755); err != nil {
		log.Fatal(err)
	}
	if err := os.WriteFile("/etc/flux/imp/conf.d/demo.toml", []byte(config), 0o644); err != nil {
		log.Fatal(err)
	}
	fmt.Print("A throwaway node, with a munged and users of its own, and this config:\n\n", config)

	step("alice signs a job.", testbed.Guest, 0, "imp-client sign -- id > job.J")
	step("flux, who has no privilege, launches it. It runs as alice.", testbed.Owner, 0, "imp-client exec job.J")
	step("flux puts another command under alice's signature.", testbed.Owner, 0,
		`echo $(cut -d. -f1 job.J).$(imp-client sign -- whoami | cut -d. -f2).$(cut -d. -f3 job.J) > tampered.J`)
	step("The IMP refuses that.", testbed.Owner, 1, "imp-client exec tampered.J")
	step("Both are on record.", testbed.Root, 0, "imp-client audit")
}

func step(story string, user testbed.User, want int, line string) {
	fmt.Printf("\n# %s\n%s$ %s\n", story, user.Name, line)
	cmd := user.Command("sh", "-c", line)
	cmd.Dir, cmd.Env = "/run/tmp", []string{"PATH=" + testbed.Prefix + "/bin:/usr/bin:/bin"}
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stdout
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != want {
		log.Fatalf("the demo expected exit status %d: %v", want, err)
	}
}
