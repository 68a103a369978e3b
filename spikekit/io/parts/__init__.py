"""What every format is built from: lazy readers, records, time stamps, arrays and pre-cut spikes."""
