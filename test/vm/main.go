// Command vm is `make vmtest`. It boots Debian under QEMU, installs the
// checkout's package there, and runs test/vm/machine and test/blackbox inside.
// CONTRIBUTING.md says how to use it.
package main

import (
	"bufio"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A run is one invocation.
type run struct {
	platform
	cache, flux, tests string
	shell              bool
	patience           time.Duration

	began         time.Time
	image, folder string
	machine       *machine
	failed        []string
}

func main() {
	r := run{began: time.Now()}
	name := flag.String("platform", platforms[0].name, "one of "+platformNames())
	flag.StringVar(&r.cache, "cache", "/var/cache/imp-vmtest", "keep downloads, images and failed runs in `FOLDER`")
	flag.StringVar(&r.flux, "flux", "", "also run the Flux that is installed in `PREFIX`")
	flag.StringVar(&r.tests, "run", "", "run the tests that match `REGEXP`, in place of the usual choice")
	flag.BoolVar(&r.shell, "shell", false, "in place of the tests, run each line of stdin inside")
	flag.DurationVar(&r.patience, "patience", 2*time.Minute, "let a test wait this long for each step")
	flag.Parse()
	err := r.choose(*name)
	if err == nil {
		err = r.all()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "vmtest:", err)
		os.Exit(1)
	}
}

func (r *run) choose(name string) (err error) {
	index := slices.IndexFunc(platforms, func(p platform) bool { return p.name == name })
	if index < 0 {
		return fmt.Errorf("no platform %q; hint: use one of %s", name, platformNames())
	}
	r.platform = platforms[index]
	if os.Geteuid() != 0 {
		return errors.New("this needs root; hint: make vmtest")
	}
	if r.flux != "" {
		if r.flux, err = filepath.Abs(r.flux); err != nil {
			return err
		}
		if _, err := os.Stat(r.flux + "/lib/systemd/system/flux.service"); err != nil {
			return fmt.Errorf("FLUX_PREFIX: %w", err)
		}
		own, err := host(`. /etc/os-release; echo "$VERSION_CODENAME $(dpkg --print-architecture)"`)
		if err != nil || own != r.suite+" "+r.debian {
			return fmt.Errorf("a Flux that was built on this host (%s) cannot run on %s", own, r.name)
		}
	}
	r.cache, err = filepath.Abs(r.cache)
	return err
}

func (r *run) say(step string) {
	fmt.Printf("vmtest: %s [%v] %s\n", r.name, time.Since(r.began).Round(time.Second), step)
}

func (r *run) all() (err error) {
	r.say("the image")
	if r.image, err = r.makeImage(); err != nil {
		return fmt.Errorf("making the image: %w", err)
	}
	if r.folder, err = os.MkdirTemp(r.cache, "run-"+r.name+"-"); err != nil {
		return err
	}
	r.say("the package and the tests")
	if err := r.makePayload(); err != nil {
		os.RemoveAll(r.folder)
		return fmt.Errorf("building: %w", err)
	}
	if _, err = host(`cp --sparse=always "$1/root.ext4" "$2"`, r.image, r.folder); err == nil {
		err = r.inside()
	}
	if err != nil {
		os.Remove(r.folder + "/root.ext4")
		os.Remove(r.folder + "/payload.tar")
		return fmt.Errorf("%s: %w; the console's log is %s/console.log", r.name, err, r.folder)
	}
	r.say("passed")
	return os.RemoveAll(r.folder)
}

const describe = `. /etc/os-release
echo "$PRETTY_NAME, $(uname -m), Linux $(uname -r), $(getconf GNU_LIBC_VERSION), $(systemctl --version | head -n 1)"
echo "pages of $(getconf PAGESIZE) bytes, /sys/fs/cgroup is $(stat -f -c %T /sys/fs/cgroup)"`

func (r *run) inside() (err error) {
	r.say("booting; the console's log is " + r.folder + "/console.log")
	if r.machine, err = boot(r.platform, r.image, r.folder); err != nil {
		return err
	}
	defer func() {
		if r.machine != nil {
			r.machine.stop()
		}
	}()
	if err := r.machine.run(describe + "\ndpkg --install /vm/imp.deb"); err != nil {
		return fmt.Errorf("installing the package: %w", err)
	}
	if r.shell {
		return r.converse()
	}
	if r.selinux {
		r.tests = cmp.Or(r.tests, underSELinux)
	}
	if err := r.test("the machine's tests", "/vm/machine.test -flux="+quote(r.flux), r.tests); err != nil {
		return err
	}
	if !r.selinux { // the testbed's own mounts have no labels that the policy knows
		if err := r.test("the black-box tests", blackbox, cmp.Or(r.tests, nearTheKernel)); err != nil {
			return err
		}
	}
	if err := r.powerCut(); err != nil {
		return err
	}
	if len(r.failed) > 0 {
		return errors.New("failed: " + strings.Join(r.failed, ", "))
	}
	return nil
}

// blackbox leaves out the tests that need Go and the sources.
const blackbox = `cd /vm/src/test/blackbox; IMP_TESTBED_PACKAGE=/vm/imp.deb /vm/blackbox.test -test.skip='ImportGraph|ArrowsGoDown|OnlyTheTestBuild|FIPSBuild'`

// nearTheKernel are the black-box tests whose outcome depends most on the kernel,
// glibc or the architecture, and that are quick under emulation.
const nearTheKernel = `JobRunsAsItsSigner|TheTwoHalves|ExitStatusIs|BinaryIsHardened|VerifiedJSealed|ByteForByte|NoneLeaks|DefaultSignals|` +
	`CallersLimits|Terminal|Ctrl|DevicePolic|Filter|KillOutside|KillInA|SignalsReach|TermAndKill|TestKilled|` +
	`PageCacheIsRoom|SessionKeyring|FillsItsPids|PAMSetsThe|PAMModuleMay|HardLimitFromPAM|ModuleMayEnter|EachJobsOwn|LaterMounts|RemovalCrosses|PrivateTmpfsIsLike|PrivateIPCBehaves|TestRunAsRoot|Hobble|NoRecordNoLaunch|TestOnce$`

// underSELinux are the machine's tests of our own parts. The others would test Debian's policy for sssd, autofs and logind.
const underSELinux = `SELinux|LoginUID|TransientUnit|AsInstalled|PrivateFoldersOfAUnit|PAMNamespace|DoctorFindsNoFault`

// test runs a test binary. If that fails, the run goes on, and fails at its end.
func (r *run) test(what, command, tests string) error {
	r.say(what)
	err := r.machine.run("export CI=true IMP_TESTBED_PATIENCE=" + r.patience.String() + "; " + command + " -test.v=test2json -test.run=" + quote(tests)) // each verdict as it falls
	if _, ended := errors.AsType[exitStatus](err); ended {
		r.failed = append(r.failed, what)
		return r.machine.run("journalctl --boot --no-pager --lines=300 >/dev/console")
	}
	return err
}

// powerCut runs the two halves of TestPowerCut. The first ends by resetting the machine.
func (r *run) powerCut() error {
	const powerCutTest = "TestPowerCut"
	if selected, _ := regexp.MatchString(r.tests, powerCutTest); !selected {
		return nil
	}
	err := r.test("up to the power cut", "/vm/machine.test -power-cut=before", powerCutTest)
	if err != errPoweredOff {
		return cmp.Or(err, errors.New("the power was not cut"))
	}
	r.machine.stop()
	r.say("booting again")
	if r.machine, err = boot(r.platform, r.image, r.folder); err != nil {
		return err
	}
	return r.test("after the power cut", "/vm/machine.test -power-cut=after", powerCutTest)
}

func (r *run) converse() error {
	r.say("each line is now run inside, by a shell of its own")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		err := r.machine.run(lines.Text())
		if _, ended := errors.AsType[exitStatus](err); err != nil && !ended {
			return err
		}
		r.say(cmp.Or(err, error(exitStatus("0"))).Error())
	}
	return nil
}
