package bucket

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/minio/minio-go/v7/pkg/credentials"
)

// credentials looks where AWS's tools do, in their order: the variables, the shared
// file, a role. The machine's own role is asked for only when the storage is Amazon's.
func (c Config) credentials(amazon bool) (*credentials.Credentials, error) {
	id, secret, token := c.AccessKey, c.SecretKey, ""
	if id == "" && secret == "" {
		id, secret, token = os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN")
	}
	switch id, secret = strings.TrimSpace(id), strings.TrimSpace(secret); {
	case id != "" && secret != "":
		return credentials.NewStaticV4(id, secret, strings.TrimSpace(token)), nil
	case id != "" || secret != "":
		return nil, errors.New("the storage needs both an access key and a secret key (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY), and has only one")
	}
	shared := credentials.NewFileAWSCredentials("", "")
	if keys, err := shared.GetWithContext(nil); err == nil && keys.AccessKeyID != "" {
		return shared, nil
	}
	role := cmp.Or(os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE"), os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"), os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI"))
	if role != "" || amazon && !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") {
		return credentials.NewIAM(""), nil
	}
	return nil, errors.New("the storage has no key; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
}

// trustBundle returns nil, which trusts the system's authorities, if there is no path.
func trustBundle(path string) (*tls.Config, error) {
	if path == "" {
		return nil, nil
	}
	bundle, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("AWS_CA_BUNDLE: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(bundle) {
		return nil, fmt.Errorf("AWS_CA_BUNDLE: %s holds no certificate in PEM", path)
	}
	return &tls.Config{RootCAs: roots}, nil
}
