package fluxsite

import "testing"

func TestTheUnitsConfigPathIsTheBrokers(t *testing.T) {
	for _, c := range []struct{ command, environment, want string }{
		{"/usr/bin/flux broker -Srundir=/run/flux", "", ""},
		{"/usr/bin/flux broker --config-path=/a -Sx=1 --config-path /b", "", "/b"},
		{"/usr/bin/flux broker -c /a", "FLUX_CONF_DIR=/b", "/a"},
		{"/usr/bin/flux broker -c'/a'", "", "/a"},
		{"FLUX_CONF_DIR=/a /usr/bin/flux broker -Sx=1", "FLUX_CONF_DIR=/b", "/a"},
		{"/usr/bin/flux broker", "A=1 FLUX_CONF_DIR=/b", "/b"},
	} {
		got := parseUnit("ExecStart={ path=/bin/bash ; argv[]=/bin/bash -c   " + c.command + " ; ignore_errors=no }\n" +
			"Environment=" + c.environment + "\nUser=flux\nNoNewPrivileges=yes")
		if want := (Unit{User: "flux", Program: "/usr/bin/flux", ConfigPath: c.want, NoNewPrivileges: true}); got != want {
			t.Errorf("%s: got %+v", c.command, got)
		}
	}
}

func TestLoadsPerilog(t *testing.T) {
	for plugins, want := range map[string]bool{
		``:                                false,
		`{"load": "other.so"}`:            false,
		`{"load": "perilog.so"}`:          true,
		`{"load": "/opt/lib/perilog.so"}`: true,
		`{"load": "perilog.so"}, {"remove": "all"}`:      false,
		`{"load": "perilog.so"}, {"remove": "other.so"}`: true,
		`{"remove": "all", "load": "perilog.so"}`:        true,
	} {
		c, err := ParseConfig(`{"job-manager": {"plugins": [` + plugins + `]}}`)
		if err != nil {
			t.Fatal(err)
		}
		if got := c.LoadsPerilog(); got != want {
			t.Errorf("%s: got %v", plugins, got)
		}
	}
}
