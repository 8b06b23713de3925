package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The public copies of the schemas misspell some imports, and as printed make
// one optional element compulsory.
var schemaCorrections = strings.NewReplacer(
	"schema- version.xsd", "schema-version.xsd",
	` use="optional"`, "", // the default, and not allowed on a global attribute
	"adpd-rel-13-extension2.xsd", "adpd-rel-13-extension.xsd",
	"adpd-rel-14-extension.xsd", "adpd-rel14-extension.xsd",
	`"urn:3GPP:metadata:2018:MBMS:`, `"urn:3GPP:metadata:2018:r15:MBMS:`,
	`ref="r15:supplementaryUnicastAppService"`, `ref="r15:supplementaryUnicastAppService" minOccurs="0"`,
)

// ValidateXML fails the test if xmllint finds that the document breaks a schema of
// the reference data, such as "mbms/USD-schema-main.xsd".
func ValidateXML(t *testing.T, schema string, document []byte) {
	t.Helper()
	from, dir := filepath.Dir(Shared(t, "data/xsd/"+schema)), t.TempDir()
	entries, err := os.ReadDir(from)
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range entries {
		b, err := os.ReadFile(filepath.Join(from, e.Name()))
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, e.Name()), []byte(schemaCorrections.Replace(strings.TrimSpace(string(b)))), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.CommandContext(t.Context(), Tool(t, "xmllint"), "--nonet", "--noout", "--schema", filepath.Join(dir, filepath.Base(schema)), "-")
	cmd.Stdin = bytes.NewReader(document)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("xmllint: %v\n%s\n%s", err, out, document)
	}
}
