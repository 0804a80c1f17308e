package auditcmd

import (
	"debug/elf"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"imp/test/testbed"
)

// in326 are functions that SQLite 3.26, which RHEL 8 has, is known to export.
var in326 = strings.Fields(`
	aggregate_context backup_finish backup_init backup_pagecount backup_remaining backup_step bind_blob64 bind_double
	bind_int bind_int64 bind_null bind_parameter_count bind_parameter_index bind_text64 changes clear_bindings close_v2
	column_blob column_bytes column_count column_decltype column_double column_int64 column_name column_text column_type
	commit_hook create_collation create_function db_config db_filename db_handle enable_load_extension errcode errmsg
	errstr exec extended_errcode file_control finalize free get_autocommit interrupt last_insert_rowid libversion
	libversion_number limit load_extension open_v2 prepare_v2 reset result_blob result_double result_error
	result_error_toobig result_int result_int64 result_null result_text result_zeroblob rollback_hook set_authorizer
	sourceid step stmt_readonly stmt_status system_errno threadsafe update_hook user_data value_blob value_bytes
	value_double value_int64 value_text value_type`)

func TestTheClientLoadsWithTheSQLiteOfRHEL8(t *testing.T) {
	client, err := elf.Open(testbed.Client)
	testbed.Must(t, err)
	defer client.Close()
	symbols, err := client.ImportedSymbols()
	testbed.Must(t, err)
	imported := 0
	for _, symbol := range symbols {
		if name, found := strings.CutPrefix(symbol.Name, "sqlite3_"); found {
			if imported++; !slices.Contains(in326, name) {
				t.Errorf("imp-client calls %s; if SQLite 3.26 has that, add it to the list", symbol.Name)
			}
		}
	}
	if imported == 0 {
		t.Error("imp-client does not use the system's SQLite")
	}
}

func TestOnlyTheClientLinksSQLite(t *testing.T) {
	for path, want := range map[string]bool{"./cmd/imp": false, "./cmd/imp-shell": false, "./signature": false, "./cmd/imp-client": true} {
		list := exec.Command("go", "list", "-deps", path)
		list.Dir = testbed.Checkout()
		packages, err := list.Output()
		testbed.Must(t, err)
		if got := strings.Contains(string(packages), "sqlite"); got != want {
			t.Errorf("%s links SQLite: %v", path, got)
		}
	}
}
