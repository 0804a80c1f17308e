package blackbox

import (
	"debug/elf"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"imp/test/testbed"
)

func TestBinaryIsHardened(t *testing.T) {
	binary, err := elf.Open(testbed.Imp)
	must(t, err)
	defer binary.Close()
	flags, err := binary.DynValue(elf.DT_FLAGS_1)
	must(t, err)
	equal(t, elf.DynFlag1(flags[0])&(elf.DF_1_NOW|elf.DF_1_PIE), elf.DF_1_NOW|elf.DF_1_PIE)
	equal(t, slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_GNU_RELRO }), true)
	for _, p := range binary.Progs {
		equal(t, p.Flags&elf.PF_W != 0 && p.Flags&elf.PF_X != 0, false)
	}
	libraries, err := binary.ImportedLibraries()
	must(t, err)
	lacks(t, strings.Join(libraries, " "), "pam", "resolv")
}

func TestInstalledModes(t *testing.T) {
	for path, want := range map[string]os.FileMode{testbed.FluxImp: 0o755 | os.ModeSetuid, testbed.Client: 0o755, testbed.Shell: 0o755} {
		info, err := os.Stat(path)
		must(t, err)
		equal(t, info.Mode(), want)
	}
}

func goList(t *testing.T, args ...string) []string {
	cmd := exec.Command("go", append([]string{"list"}, args...)...)
	cmd.Dir, cmd.Env = testbed.Checkout(), append(os.Environ(), "CGO_ENABLED=1")
	return strings.Split(strings.TrimSpace(run(t, cmd, "").OK(t)), "\n")
}

// rootsFolders hold the code that can run as root.
var rootsFolders = []string{"monitor", "node", "config", "privsep", "munge", "envelope", "kvenc", "glome", "safetext", "hint"}

// folderOf returns "node" for imp/internal/node/job, and "" for a package outside internal/.
func folderOf(path string) string {
	below, ok := strings.CutPrefix(path, "imp/internal/")
	if !ok {
		return ""
	}
	folder, _, _ := strings.Cut(below, "/")
	return folder
}

func TestArrowsGoDown(t *testing.T) {
	below := goList(t, "-deps", "./signature", "./internal/config", "./internal/front", "./internal/cli/approver")
	lacks(t, strings.Join(below, " "), "imp/internal/monitor")
	formats := []string{"imp/internal/envelope", "imp/internal/kvenc", "imp/internal/glome", "imp/internal/safetext", "imp/internal/hint"}
	for _, path := range goList(t, append([]string{"-deps"}, formats...)...) {
		if strings.HasPrefix(path, "imp/") && !slices.Contains(formats, path) {
			t.Errorf("a format imports %s", path)
		}
	}
}

func TestImportGraph(t *testing.T) {
	for _, path := range goList(t, "-deps", "./cmd/imp") {
		lacks(t, path, "net/http", "crypto/tls", "template", "httpsfv", "os/exec", "regexp")
		if folder := folderOf(path); folder != "" && folder != "front" && !slices.Contains(rootsFolders, folder) {
			t.Errorf("the setuid program links %s", path)
		}
	}
	for _, line := range goList(t, "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...") {
		path, imports := strings.Fields(line)[0], strings.Fields(line)[1:]
		for _, imported := range imports {
			if slices.Contains(rootsFolders, folderOf(path)) && strings.HasPrefix(imported, "imp/") && !slices.Contains(rootsFolders, folderOf(imported)) {
				t.Errorf("%s runs as root, and imports %s", path, imported)
			}
			if (imported == "C" || imported == "unsafe") && !slices.Contains([]string{"node", "privsep", "munge"}, folderOf(path)) {
				t.Errorf("%s uses cgo or unsafe outside node, privsep and munge", path)
			}
		}
		if slices.Contains(imports, "imp/internal/privsep/boot") && path != "imp/cmd/imp" {
			t.Errorf("%s would split", path)
		}
		if path == "imp/internal/monitor/policy" {
			lacks(t, line+" ", " os ", " syscall ", "x/sys")
		}
	}
}
