"""What must not reach a method: bad wires (`wires`), damaged stretches (`damage`), and shared noise (`reference`)."""
