package main

import (
	"cmp"
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/shared"
)

type migrateFlags struct {
	data, config string
	shared       sharedFlags
	json         bool
}

func newMigrateCommand() *cobra.Command {
	var f migrateFlags
	cmd := &cobra.Command{
		Use:   "migrate --data DIR --database URL --storage URL",
		Short: "Copy a server's data folder to PostgreSQL and a bucket",
		Long: `Copy a server's data folder to PostgreSQL and a bucket.

Stop the server first. The database must be empty. Every file and record is read
back and compared, and the folder is left as it was. After a failure, run the
command again. Then start the servers with an empty folder as --data.`,
		Example: `# Move a stopped server's state.
flutecast migrate --data /var/lib/flutecast --database postgres://flutecast@db/flutecast --storage s3://flutecast/site-1
# Take the database and the bucket from the configuration.
flutecast migrate --data /var/lib/flutecast --config flutecast.yaml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.data, "data", "", "copy this data `folder`")
	f.shared.add(flags)
	flags.StringVar(&f.config, "config", "", "take what no flag gives from this YAML `file`")
	flags.BoolVar(&f.json, "json", false, "print what was copied as JSON")
	return cmd
}

func (f *migrateFlags) run(cmd *cobra.Command) error {
	cfg, err := config.Load(f.config)
	if err != nil {
		return usageError{err}
	}
	if err := f.shared.apply(&cfg); err != nil {
		return err
	}
	if cfg.Data = cmp.Or(config.Path(f.data), cfg.Data); cfg.Data == "" || !cfg.Shared() {
		return usagef("name the folder to copy with --data, and where it goes with --database and --storage")
	}
	moved, err := shared.Move(cmd.Context(), cfg, newLogger(cmd))
	switch {
	case err != nil && cmd.Context().Err() != nil:
		return fmt.Errorf("the move was interrupted, and the folder is as it was; run the command again to finish it: %w", err)
	case err != nil:
		return err
	case f.json:
		return json.NewEncoder(cmd.OutOrStdout()).Encode(moved)
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Copied and checked %d records, and %d files of %d bytes in all. The folder is as it was.\n"+
		"Start each server with this database and storage, and an empty folder as --data.\n", moved.Records, moved.Files, moved.Bytes)
	return err
}
