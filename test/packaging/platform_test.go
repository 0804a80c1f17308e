package packaging

import (
	"debug/elf"
	gobuild "go/build"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	. "imp/test/testbed"
)

// A program is what one built program asks of the machine that loads it.
type program struct {
	machine   elf.Machine
	glibc     int      // the newest 2.N
	libraries []string // as rpm names them
}

func inspect(t *testing.T, path string) program {
	file, err := elf.Open(path)
	Must(t, err)
	defer file.Close()
	p := program{machine: file.Machine}
	for _, segment := range file.Progs {
		const largestPage = 64 << 10
		if segment.Type == elf.PT_LOAD && p.machine != elf.EM_X86_64 && segment.Align < largestPage {
			t.Errorf("%s cannot be loaded with 64 KiB pages", path)
		}
	}
	libraries, err := file.ImportedLibraries()
	Must(t, err)
	for _, library := range libraries {
		p.libraries = append(p.libraries, library+"()(64bit)")
	}
	if len(libraries) == 0 {
		return p
	}
	needs, err := file.DynamicVersionNeeds()
	Must(t, err)
	for _, need := range needs {
		for _, version := range need.Needs {
			p.libraries = append(p.libraries, need.Name+"("+version.Dep+")(64bit)")
			for _, minor := range FirstGroups(`^GLIBC_2\.(\d+)`, strings.Replace(version.Dep, "ABI_DT_RELR", "2.36", 1)) {
				n, _ := strconv.Atoi(minor)
				p.glibc = max(p.glibc, n)
			}
		}
	}
	return p
}

// programsOf unpacks a .deb, and returns what its programs ask for together.
func programsOf(t *testing.T, deb string) (all program) {
	root := TempDir(t)
	for path := range strings.FieldsSeq(Sh(t, "dpkg-deb -x "+deb+" "+root+"; find "+root+" -type f -executable ! -name imp-gather")) {
		p := inspect(t, path)
		if all.machine != elf.EM_NONE && p.machine != all.machine {
			t.Errorf("%s is for %s, and another program for %s", path, p.machine, all.machine)
		}
		all = program{p.machine, max(all.glibc, p.glibc), append(all.libraries, p.libraries...)}
	}
	return all
}

// requireDependencies holds that the .deb and the .rpm in dir declare what their programs need.
func requireDependencies(t *testing.T, dir string) program {
	needed := programsOf(t, dir+"/*.deb")
	glibc := "2." + strconv.Itoa(needed.glibc)
	RequireAll(t, Sh(t, "dpkg-deb -f "+dir+"/*.deb Depends"), "libc6 (>= "+glibc+")", "libmunge2", "libpam0g", "libsqlite3-0 (>= 3.26)")
	RequireAll(t, Sh(t, "rpm -qp --requires "+dir+"/*.rpm"), append(needed.libraries, "glibc >= "+glibc+"\n", "libpam.so.0()(64bit)")...)
	return needed
}

func TestReleasePackagesLoadOnRHEL8(t *testing.T) {
	if os.Getenv("CI") != "true" && os.Getenv("DEBIAN_MIRROR") == "" && !strings.Contains(ReadFile(t, "/etc/os-release"), "\nID=debian") {
		t.Skip("this needs Debian's archive; hint: set DEBIAN_MIRROR")
	}
	for _, target := range []struct {
		arch, deb, rpm string
		machine        elf.Machine
	}{
		{"amd64", "amd64", "x86_64", elf.EM_X86_64},
		{"arm64", "arm64", "aarch64", elf.EM_AARCH64},
		{"ppc64le", "ppc64el", "ppc64le", elf.EM_PPC64},
	} {
		t.Run(target.arch, func(t *testing.T) {
			dir := TempDir(t)
			Build(t, Checkout(), "make -s deb rpm RELEASE=1 VERSION=1.0.0 MAINTAINER=root ARCH="+target.arch+" DIST="+dir+" BUILD="+TempDir(t))
			if needed := requireDependencies(t, dir); needed.machine != target.machine || needed.glibc > 28 {
				t.Errorf("the programs need %+v", needed)
			}
			if got := Sh(t, "dpkg-deb -f "+dir+"/*.deb Architecture; rpm -qp --qf '%{ARCH}' "+dir+"/*.rpm"); got != target.deb+"\n"+target.rpm {
				t.Errorf("the packages are for %q", got)
			}
		})
	}
}

func TestPackedRelocationsCountAsADependency(t *testing.T) {
	want := "libc6 (>= 2." + strconv.Itoa(inspect(t, Imp).glibc) + ")"
	RequireAll(t, Build(t, Checkout(), "packaging/depends deb "+Imp), want)
}

func TestBuildFailsWhereSigactionIsNotWrapped(t *testing.T) {
	for _, arch := range []string{"s390x", "riscv64"} {
		for _, script := range []string{
			"GOARCH=$0 CGO_ENABLED=0 go build -o /dev/null ./cmd/imp",
			"GOARCH=$0 CGO_ENABLED=1 go build -o /dev/null ./cmd/imp",
			"make -s deb ARCH=$0 BUILD=$1",
		} {
			cmd := exec.Command("sh", "-c", script, arch, TempDir(t))
			cmd.Dir = Checkout()
			if output, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(output), "bypasses libc's sigaction") {
				t.Errorf("%s, for %s: %v\n%s", script, arch, err, output)
			}
		}
	}
}

func TestUnsupportedArchitecturesAreThoseOfGosRuntime(t *testing.T) {
	runtime := filepath.Join(strings.TrimSpace(Build(t, "/", "go env GOROOT")), "src/runtime")
	architectures := FirstGroups(`(?m)^linux/(.*)`, Build(t, "/", "go tool dist list"))
	if !slices.Contains(architectures, "s390x") {
		t.Fatalf("the architectures are %q", architectures)
	}
	for _, arch := range architectures {
		context := gobuild.Default
		context.GOARCH = arch
		wrapped, err := context.MatchFile(runtime, "cgo_sigaction.go")
		Must(t, err)
		refused, err := context.MatchFile(Checkout()+"/internal/privsep/boot", "unsupported.go")
		Must(t, err)
		if wrapped == refused {
			t.Errorf("%s: sigaction goes through cgo: %t; the build is refused: %t", arch, wrapped, refused)
		}
	}
}
