package config

import (
	"reflect"
	"strings"
	"testing"
)

const privateDirs = "[exec.private]\ndirs = [\"/tmp\", \"/dev/shm\"]\n"

func TestPrivateFaultsAreNamed(t *testing.T) {
	faults := map[string]string{
		`backing = "/nvme"`:                           `backing = { "/tmp" =`,
		`size = ["8M"]`:                               `size = { "/tmp" =`,
		`backing = { "/tmp" = "nvme" }`:               "absolute",
		`backing = { "/tmp" = "" }`:                   "absolute",
		`backing = { tmp = "/nvme" }`:                 "not one of exec.private.dirs",
		`backing = { "/tmp" = "/tmp" }`:               `lies in the private folder "/tmp"`,
		`backing = { "/tmp" = "/dev/shm/imp" }`:       `lies in the private folder "/dev/shm"`,
		`backing = { "/tmp" = "/a", "/tmp/" = "/b" }`: "twice",
		`size = { "/var/tmp" = "8M" }`:                "not one of exec.private.dirs",
		`size = { "/tmp" = 8 }`:                       "in quotes",
		`ipc = "true"`:                                "true or false",
		`sizes = { "/tmp" = "8M" }`:                   "unknown key",
	}
	for _, size := range []string{"", "M", "8", "0M", "0%", "010M", "101%", "1.5G", "-1G", "16GB", "8 M", "8M,suid", "8\u212a", "16777216T", "99999999999999999999K"} {
		faults[`size = { "/tmp" = "`+size+`" }`] = "is no size"
	}
	for text, phrase := range faults {
		_, err := load(t, map[string]string{"imp.toml": privateDirs + text})
		if err == nil || !strings.Contains(err.Error(), phrase) || !strings.Contains(err.Error(), "imp.toml: exec.private.") {
			t.Errorf("%s: got %v, want %q", text, err, phrase)
		}
	}
}

func TestPrivateKeysMayComeFromSeveralFiles(t *testing.T) {
	c := mustLoad(t, map[string]string{
		"imp/conf.d/a.toml": privateDirs + "ipc = true\nbacking = { '/tmp' = '/nvme' }",
		"imp.toml":          "[exec.private]\nbacking = {}\n[exec.private.size]\n'/tmp' = '16g'",
	})
	want := Private{Dirs: []string{"/tmp", "/dev/shm"}, Size: map[string]string{"/tmp": "16g"}, IPC: true}
	if !reflect.DeepEqual(c.Exec.Private, want) || c.Warnings != nil {
		t.Errorf("got %+v", c)
	}
}

func TestAFolderThatLeavesDirsTakesItsBackingAndSizeAlong(t *testing.T) {
	earlier := privateDirs + "backing = { '/tmp' = '/nvme' }\nsize = { '/dev/shm' = '1G' }"
	c := mustLoad(t, map[string]string{"imp.toml": earlier, "imp.d/a.toml": "[exec.private]\ndirs = ['/dev/shm']"})
	if len(c.Exec.Private.Backing) != 0 {
		t.Errorf("the backing is %v", c.Exec.Private.Backing)
	}
	if c.Exec.Private.Size["/dev/shm"] != "1G" {
		t.Errorf("the sizes are %v", c.Exec.Private.Size)
	}
}
