package config

import (
	"errors"
	"fmt"

	"example.com/flutecast/internal/bucket"
	"example.com/flutecast/internal/database"
)

// S3 says how to reach the bucket. A key that is not set is taken from its AWS_* variable.
type S3 struct {
	Endpoint  string `yaml:"endpoint"`
	Region    string `yaml:"region"`
	AccessKey Secret `yaml:"access-key"`
	SecretKey Secret `yaml:"secret-key"`
}

// Shared reports whether the state lies in PostgreSQL and a bucket.
func (c Config) Shared() bool { return c.Database != "" }

// Bucket returns the configuration of the object storage.
func (c Config) Bucket() bucket.Config {
	return bucket.Config{URL: c.Storage, Endpoint: c.S3.Endpoint, Region: c.S3.Region, AccessKey: string(c.S3.AccessKey), SecretKey: string(c.S3.SecretKey)}
}

// validateShared leaves the rest to CheckShared, as flags may supply what the file lacks.
func (c *Config) validateShared(d *decoder) {
	if c.Shared() {
		d.check("database", database.CheckURL(string(c.Database)))
	}
}

// CheckShared checks the form of the database and the storage, once flags have been applied.
func (c Config) CheckShared() error {
	switch {
	case !c.Shared() && c.Storage == "":
		return nil
	case !c.Shared():
		return errors.New("--storage needs --database: a standby needs both the files and their records")
	case c.Storage == "":
		return errors.New("--database needs --storage: a standby needs both the records and their files")
	}
	if err := database.CheckURL(string(c.Database)); err != nil {
		return fmt.Errorf("--database: %w", err)
	}
	_, err := bucket.Open(c.Bucket())
	return err
}
