package blackbox

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"imp/test/testbed"
)

const (
	dropIn     = "/etc/flux/imp.d/revoked.toml"
	validStart = "[exec.revoked]\n"
)

var barAlice = fmt.Sprintf("%d = true\n", testbed.Guest.ID)

func TestABarredUserIsRefusedWhicheverFileComesLater(t *testing.T) {
	ours(t)
	for _, file := range []string{"/etc/flux/imp/conf.d/a-revoked.toml", testbed.ConfigFile, dropIn} {
		t.Run(file, func(t *testing.T) {
			site(t)
			write(t, file, validStart+barAlice, 0o644)
			write(t, "/etc/flux/imp.d/y-exec.toml", read(execFile), 0o644)
			launch(t, request(t)).Refused(t, "this site has barred user alice")
			equal(t, launch(t, testbed.Input(other.Sign(t, ""))).OK(t), "bob\n")
			write(t, "/etc/flux/imp.d/z.toml", validStart+strings.Replace(barAlice, "true", "false", 1), 0o644)
			launches(t, request(t))
		})
	}
}

func TestAKeyOfOursAloneKeepsTheSitesExec(t *testing.T) {
	ours(t)
	site(t)
	testbed.Configure(t, "[exec]\nkill-leftovers = true\n")
	launches(t, request(t))
}

func TestALaunchWaitsForAWriter(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	// Each script gets the file, its valid start and its rest. It says when the file is at its worst.
	for name, script := range map[string]string{
		"emptied":          `{ echo >&3; sleep 1; printf %s "$2$3"; } 3>&1 > $1`,
		"paused":           `{ printf %s "$2"; echo >&3; sleep 1; printf %s "$3"; } 3>&1 > $1`,
		"paused in a line": `{ printf %s "$2"alice; echo >&3; sleep 1; printf ' = true'; } 3>&1 > $1`,
		"opened twice":     `printf %s "$2" > $1; echo; sleep 0.05; printf %s "$3" >> $1`,
		"moved aside":      `mv $1 $1~; echo; sleep 0.4; printf %s "$2$3" > $1; rm $1~`,
		"mode set last":    `rm $1; umask 0; printf %s "$2$3" > $1; echo; sleep 0.4; chmod 644 $1`,
		"link's target":    `ln -sf ../target $1; echo; sleep 1; printf %s "$2$3" > /etc/flux/target`,
	} {
		t.Run(name, func(t *testing.T) {
			site(t)
			input := request(t)
			write(t, dropIn, validStart+barAlice, 0o644)
			defer os.Remove("/etc/flux/target")
			writer := testbed.Root.Command("sh", "-c", script, "sh", dropIn, validStart, barAlice)
			ready, err := writer.StdoutPipe()
			must(t, err)
			must(t, writer.Start())
			defer writer.Wait()
			_, err = ready.Read(make([]byte, 1))
			must(t, err)
			launch(t, input).Refused(t, "barred")
		})
	}
}

func TestNoLaunchSlipsThroughWhileAFileIsRewrittenOverAndOver(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	for name, step := range map[string]string{
		"cp":      `cp $2 $1`,
		"editor":  `mv $1 $1~; cp $2 $1; rm $1~`,
		"ansible": `cp $2 $1.new; mv $1.new $1`,
	} {
		t.Run(name, func(t *testing.T) {
			site(t)
			input := request(t)
			write(t, testbed.ConfigFile, validStart+barAlice, 0o644)
			whole := write(t, testbed.TempDir(t)+"/whole", validStart+barAlice, 0o644)
			writer := testbed.Root.Command("sh", "-c", "while [ ! -e $2.stop ]; do "+step+"; done", "sh", testbed.ConfigFile, whole)
			must(t, writer.Start())
			defer writer.Wait()
			defer os.WriteFile(whole+".stop", nil, 0o644)
			for range 3 {
				launch(t, input).Refused(t, "barred")
			}
		})
	}
}

func TestAWriterThatNeverFinishesIsNamed(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	input := request(t)
	writer, err := os.OpenFile(write(t, dropIn, "", 0o644), os.O_WRONLY, 0)
	must(t, err)
	defer writer.Close()
	_, err = writer.WriteString(validStart)
	must(t, err)
	launch(t, input).Refused(t, dropIn, "still being written")

	must(t, os.Chtimes(dropIn, time.Time{}, time.Now().Add(-time.Hour)))
	launches(t, input) // it only holds the file open
}

// On a kernel whose ramfs has leases, this is one more test of a paused writer.
func TestALaunchWaitsForAWriterWhereThereAreNoLeases(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	input := request(t)
	testbed.Alter(t, "mount -t ramfs -o mode=755 ramfs /etc/flux/imp.d", "umount /etc/flux/imp.d")
	writer, err := os.OpenFile(dropIn, os.O_WRONLY|os.O_CREATE, 0o644)
	must(t, err)
	finished := make(chan bool)
	time.AfterFunc(1400*time.Millisecond, func() {
		writer.WriteString(validStart + barAlice)
		writer.Close()
		close(finished)
	})
	r := launch(t, input)
	<-finished
	r.Refused(t, "barred")
}

func TestAnEmptyFileAndAUsersLocksStopNoLaunch(t *testing.T) {
	ours(t)
	site(t)
	write(t, dropIn, "", 0o644)
	locked := testbed.Owner.Command("flock", "-x", dropIn, "flock", "-x", "/etc/flux/imp.d", imp, "exec", "id", "-un")
	equal(t, run(t, locked, request(t)).OK(t), "alice\n")
}

func TestTextOfAClosedFileReachesOnlyOwners(t *testing.T) {
	ours(t)
	const secret = "s3cret"
	for text, place := range map[string]string{
		"[s3cret]":                               ": ",
		"log-level = 's3cret'":                   ": ",
		"s3cret = 1":                             ": ",
		"\n\nkey = s3cret":                       ": 3: ",
		"[s3cret]\n[s3cret]":                     ": 2: ",
		"exec.revoked.s3cret = 'now'":            ": ",
		"exec.require-claims = 's3cret'":         ": ",
		"audit.path = 's3cret'":                  ": ",
		"run.s3cret.approval.timeout = 9":        ": ",
		"exec.private.size = {'/s3cret' = '1G'}": ": ",
	} {
		t.Run(text, func(t *testing.T) {
			site(t)
			input := request(t)
			write(t, dropIn, text, 0o600)
			for _, args := range [][]string{{"version"}, {"whoami"}, {"run", "prolog"}, {"exec", "id", "-un"}} {
				r := run(t, other.Command(imp, args...), input)
				contains(t, r.Stderr, dropIn+place+"has a mistake", "imp-client doctor")
				if strings.Contains(r.Stdout+r.Stderr, secret) {
					t.Errorf("%s told bob: %+v", args[0], r)
				}
			}
			told := run(t, testbed.Owner.Command(imp, "version"), "").Stderr
			equal(t, strings.Contains(told, "not shown"), false)
			must(t, os.Chmod(dropIn, 0o644))
			equal(t, run(t, other.Command(imp, "version"), "").Stderr, told)
		})
	}
}

// A launch that waits for a fresh change goes on in whichever thread is free.
func TestTextOfAClosedFileStaysClosedOnEveryThread(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	write(t, dropIn, "[s3cret]", 0o600)
	for range 20 {
		asRoot(t, "touch "+dropIn)
		r := run(t, other.Command(imp, "version"), "")
		contains(t, r.Stderr, "has a mistake")
		lacks(t, r.Stderr, "s3cret")
	}
}

func TestTextOfAClosedFileIsKeptFromFlux(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	write(t, dropIn, "exec.revoked.s3cret = 'now'", 0o600)
	r, _ := withFluxCommand(t, "echo 3", "job-42", "")
	r.Refused(t, dropIn+": has a mistake")
	lacks(t, r.Stderr, "s3cret")
}

func TestOurFolderBehindALinkThatLeadsNowhereRefuses(t *testing.T) {
	ours(t)
	site(t)
	input := request(t)
	asRoot(t, "mv /etc/flux/imp.d /etc/flux/aside; ln -s /gone /etc/flux/imp.d")
	defer asRoot(t, "rm /etc/flux/imp.d; mv /etc/flux/aside /etc/flux/imp.d")
	launch(t, input).Refused(t, "loading config", "/etc/flux/imp.d", "no such file")
}

func TestALongPushOfManyFilesRefusesNoLaunch(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	input := request(t)
	defer asRoot(t, "rm /etc/flux/imp.d/push-*")
	const push = "cd /etc/flux/imp.d; for i in $(seq 16); do echo '[exec.revoked]' > .new; mv .new push-$i.toml; sleep 0.4; done"
	pusher := testbed.Root.Command("sh", "-euc", push)
	must(t, pusher.Start())
	defer pusher.Wait()
	eventually(t, "the push has begun", func() bool { return read("/etc/flux/imp.d/push-1.toml") != "" })
	launches(t, input)
}
